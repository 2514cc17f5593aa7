#include "common/memory.h"
#include "common/run_dir.h"
#include "tapdisk/ctl/doctor/findings.h"

#include <inttypes.h>
#include <stdlib.h>

/* Long reads then take twice as long as they need. The alert PoolFragmented has this mark too. */
#define HIGH_FRAGMENTATION 0.5

static void check_pool_state(struct findings *findings, const json_object *pool)
{
    static const struct {
        const char *state;
        enum verdict verdict;
        const char *remedy;
    } states[] = {
        {"ok", VERDICT_OK, NULL},
        {"nearly-full", VERDICT_WARNING, "delete volumes, run fstrim in guests, or grow the pool"},
        {"full", VERDICT_FAILURE, "delete volumes, run fstrim in guests, or grow the pool"},
        {"failed", VERDICT_FAILURE, "mend the device that tapdisk's log names; restart tapdisk"},
        {"stalled", VERDICT_FAILURE, "mend that device; guests wait, and go on when it answers"},
        {"unavailable", VERDICT_FAILURE, "mend that cause; tapdisk then opens the pool by itself"},
    };
    const char *name = json_get_text(pool, "name");
    const char *reason = json_get_text(pool, "reason");
    for (size_t i = 0; i < ARRAY_SIZE(states); i++)
        if (json_text_is(pool, "state", states[i].state))
            findings_add(findings, "pools", states[i].verdict, states[i].remedy,
                         "pool %s is %s%s%s", name, states[i].state, reason ? ": " : "",
                         reason ? reason : "");
    if (json_get_text(pool, "warning"))
        findings_add(findings, "pools", VERDICT_FAILURE, "restart that server once it offers them",
                     "pool %s: %s", name, json_get_text(pool, "warning"));
    if (json_text_is(json_get_member(pool, "cache", json_type_object), "state", "failed"))
        findings_add(findings, "pools", VERDICT_WARNING,
                     "replace the SSD, and run \"tap-ctl cache attach\"",
                     "pool %s runs without its cache, which has failed", name);
    double fragmentation = json_get_fraction(pool, "fragmentation");
    if (fragmentation > HIGH_FRAGMENTATION)
        findings_add(findings, "pools", VERDICT_WARNING, "run \"tap-ctl pool defrag\"",
                     "pool %s is fragmented, which takes %.0f%% of the time of a long read", name,
                     100 * fragmentation);
    uint64_t damaged = json_get_count(pool, "damaged_blocks");
    if (damaged > 0)
        findings_add(findings, "pools", VERDICT_FAILURE,
                     "\"tap-ctl pool scrub\" names what is lost; write that again from a backup",
                     "pool %s has damaged blocks: %" PRIu64, name, damaged);
    uint64_t errors = json_get_count(pool, "checksum_errors");
    if (errors > 0)
        findings_add(findings, "pools", VERDICT_FAILURE,
                     "\"tap-ctl pool scrub\" names what is lost; check the disk",
                     "pool %s has had checksum errors: %" PRIu64, name, errors);
}

static void check_device_state(struct findings *findings, const json_object *device)
{
    const char *stalled = json_get_text(device, "waiting_for");
    if (stalled)
        findings_add(findings, "devices", VERDICT_FAILURE, "check the device and the way to it",
                     "%s keeps its requests waiting", stalled);
}

static void check_policy(struct findings *findings, const json_object *policy)
{
    const json_object *errors = json_get_member(policy, "errors", json_type_array);
    if (json_length(errors) > 0)
        findings_add(findings, "policy", VERDICT_FAILURE,
                     "correct the file; until then the previous policy holds", "%s",
                     json_object_get_string(json_object_array_get_idx(errors, 0)));
    else if (json_text_is(policy, "state", "ok"))
        findings_add(findings, "policy", VERDICT_OK, NULL, "%s is in force",
                     json_get_text(policy, "file"));
}

void check_daemons(struct findings *findings, const json_object *status)
{
    if (run_dir_is_claimed("tap-agent"))
        findings_add(findings, "daemons", VERDICT_OK, NULL, "tap-agent is running");
    else
        findings_add(findings, "daemons", VERDICT_WARNING, "systemctl start tap-agent",
                     "tap-agent is not running, so changes to the policy have no effect");
    const json_object *pools = json_get_member(status, "pools", json_type_array);
    for (size_t i = 0; i < json_length(pools); i++)
        check_pool_state(findings, json_object_array_get_idx(pools, i));
    const json_object *devices = json_get_member(status, "devices", json_type_array);
    for (size_t i = 0; i < json_length(devices); i++)
        check_device_state(findings, json_object_array_get_idx(devices, i));
    check_policy(findings, json_get_member(status, "policy", json_type_object));
}
