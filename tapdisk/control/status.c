#include "tapdisk/control/status.h"

#include "common/json.h"
#include "tapdisk/control/meter_status.h"
#include "tapdisk/store/outage.h"

#include <string.h>
#include <time.h>

struct disk_listing {
    struct inventory *inventory;
    json_object *entries;
    struct disk_status last;
};

static void describe_cache(const struct cache_status *status, json_object *entry)
{
    json_set_text(entry, "state", status->state);
    json_set_count(entry, "capacity_bytes", status->capacity_bytes);
    json_set_count(entry, "cached_bytes", status->cached_bytes);
    json_set_count(entry, "hit_blocks", status->hit_blocks);
    json_set_count(entry, "miss_blocks", status->miss_blocks);
    json_set_count(entry, "metadata_bytes", status->metadata_bytes);
    json_set_count(entry, "metadata_hit_pages", status->metadata_hit_pages);
    json_set_count(entry, "metadata_miss_pages", status->metadata_miss_pages);
    json_set_count(entry, "written_bytes", status->written_bytes);
    json_set_count(entry, "dirty_bytes", status->dirty_bytes);
    json_set_flag(entry, "dispensable", status->dispensable);
    json_set_text(entry, "device", status->device);
    json_set_text(entry, "mode",
                  status->mode == CACHE_WRITE_BEHIND ? "write-behind" : "write-through");
}

/* In the form of RFC 3339; null for 0. */
static void set_time(json_object *entry, const char *key, uint64_t seconds)
{
    char text[sizeof("1970-01-01T00:00:00Z")];
    struct tm fields;
    bool is_known = seconds != 0 && gmtime_r(&(time_t){(time_t)seconds}, &fields) &&
                    strftime(text, sizeof(text), "%FT%TZ", &fields) > 0;
    json_set_text(entry, key, is_known ? text : NULL);
}

static void describe_pool(const struct named_pool *pool, json_object *entry)
{
    struct pool_status status;
    named_pool_get_status(pool, &status);
    json_set_text(entry, "name", pool->name);
    json_set_text(entry, "state", status.state);
    json_set_text(entry, "reason",
                  pool->trouble == POOL_UNTROUBLED ? pool_failure(pool->pool)
                                                   : pool->reason.message);
    json_set_flag(entry, "durable", !pool->warning.message[0]);
    json_set_text(entry, "warning", pool->warning.message[0] ? pool->warning.message : NULL);
    json_set_count(entry, "capacity_bytes", status.capacity_bytes);
    json_set_count(entry, "used_bytes", status.used_bytes);
    json_set_count(entry, "metadata_bytes", status.metadata_bytes);
    json_set_count(entry, "logical_bytes", status.logical_bytes);
    json_set_count(entry, "deleting_bytes", status.deleting_bytes);
    json_set_count(entry, "device_bytes", status.device_bytes);
    json_set_fraction(entry, "fragmentation", status.fragmentation);
    json_set_count(entry, "moved_bytes", status.moved_bytes);
    json_set_count(entry, "discarded_bytes", status.discarded_bytes);
    json_set_count(entry, "index_entries", status.index_entries);
    json_set_count(entry, "checksum_errors", status.checksum_errors);
    json_set_count(entry, "damaged_blocks", status.damaged_blocks);
    json_set_count(entry, "repaired_blocks", status.repaired_blocks);
    set_time(entry, "last_scrub", status.last_scrub);
    json_object *jobs = json_set_array(entry, "jobs");
    for (size_t i = 0; i < status.job_count; i++) {
        json_object *job = json_append_object(jobs);
        json_set_text(job, "kind", status.jobs[i].kind);
        json_set_count(job, "done_bytes", status.jobs[i].done_bytes);
        json_set_count(job, "total_bytes", status.jobs[i].total_bytes);
    }
    describe_cache(&status.cache, json_set_object(entry, "cache"));
}

static bool are_alike(const struct disk_status *a, const struct disk_status *b)
{
    return a->image == b->image && strcmp(a->guest, b->guest) == 0 &&
           a->is_domain == b->is_domain && a->read_only == b->read_only;
}

static void describe_disk(void *context, const struct disk_status *disk)
{
    struct disk_listing *listing = context;
    size_t count = json_length(listing->entries);
    if (count > 0 && are_alike(disk, &listing->last)) {
        json_object *entry = json_object_array_get_idx(listing->entries, count - 1);
        json_set_count(entry, "connections", json_get_count(entry, "connections") + 1);
        return;
    }
    json_object *entry = json_append_object(listing->entries);
    json_set_text(entry, "target", disk->image->target);
    json_set_text(entry, "guest", disk->guest);
    json_set_text(entry, "device",
                  disk->device ? inventory_disk_name(listing->inventory, disk->device) : NULL);
    json_set_text(entry, "frontend", disk->is_domain ? "xen" : "nbd");
    json_set_count(entry, "connections", 1);
    json_set_flag(entry, "read_only", disk->read_only);
    json_set_flag(entry, "skips_store_and_cache", !disk->image->pool);
    listing->last = *disk;
}

static void describe_device(void *context, const char *name, const struct scheduler *scheduler)
{
    const struct disk_listing *listing = context;
    const char *stalled = inventory_find_stalled(listing->inventory, name);
    json_object *entry = describe_scheduler(scheduler);
    json_set_text(entry, "name", name);
    json_set_flag(entry, "stalled", stalled != NULL);
    json_set_text(entry, "waiting_for", stalled);
    json_object_array_add(listing->entries, entry);
}

static void serve_status(void *context, struct control_call *call, json_object *arguments)
{
    struct status_sources *sources = context;
    json_object *status = json_object_new_object();
    json_object *pools = json_set_array(status, "pools");
    const struct named_pool *pool;
    for (size_t i = 0; (pool = volumes_any_pool_at(sources->volumes, i)); i++)
        describe_pool(pool, json_append_object(pools));
    volumes_forget_guests(sources->volumes, sources->guests);
    policy_commands_add_status(sources->policy, status);
    if (sources->rounds)
        round_commands_add_status(sources->rounds, status);
    if (json_get_flag(arguments, "meters")) {
        uint64_t now = loop_now(sources->loop);
        json_set_count(status, "clock_nanoseconds", now);
        add_meters(sources->guests, now, json_get_member(status, "guests", json_type_array));
    }
    disks_each(sources->disks, describe_disk,
               &(struct disk_listing){.inventory = sources->inventory,
                                      .entries = json_set_array(status, "disks")});
    inventory_each_disk(sources->inventory, describe_device,
                        &(struct disk_listing){.inventory = sources->inventory,
                                               .entries = json_set_array(status, "devices")});
    control_reply(call, status);
}

void status_register(struct control_server *server, struct status_sources *sources)
{
    control_register(server, "status", serve_status, sources);
}
