#include "tapdisk/ctl/activity.h"

#include "common/memory.h"
#include "common/meter_reading.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

struct guest_activity {
    const json_object *entry;
    const char *name;
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t requests;
    uint64_t limited_requests;
    uint64_t p99;
    bool is_active;
    size_t company; /* the same for guests that meet at a device, directly or through others */
};

/* A counter that has gone back was started afresh, with its guest or its tapdisk. */
static uint64_t growth(uint64_t before, uint64_t after)
{
    return after >= before ? after - before : after;
}

static uint64_t member_growth(const json_object *before, const json_object *after, const char *key)
{
    return growth(json_get_count(before, key), json_get_count(after, key));
}

static void add_all_latencies(const json_object *guest, uint64_t counts[LATENCY_BUCKETS])
{
    static const char *const kinds[] = {"read", "write", "flush", "other"};
    const json_object *requests = json_get_member(guest, "requests", json_type_object);
    for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
        add_latencies(json_get_member(requests, kinds[i], json_type_object), counts);
}

static void measure_guest(const json_object *before, struct guest_activity *guest)
{
    uint64_t earlier[LATENCY_BUCKETS] = {0};
    uint64_t counts[LATENCY_BUCKETS] = {0};
    add_all_latencies(before, earlier);
    add_all_latencies(guest->entry, counts);
    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        counts[i] = growth(earlier[i], counts[i]);
        guest->requests += counts[i];
    }
    guest->p99 = latency_quantile(counts, 0.99);
    guest->read_bytes = member_growth(before, guest->entry, "read_bytes");
    guest->written_bytes = member_growth(before, guest->entry, "written_bytes");
    guest->limited_requests = member_growth(before, guest->entry, "limited_requests");
    guest->is_active = member_growth(before, guest->entry, "busy_nanoseconds") > 0;
}

static struct guest_activity *user_of(const json_object *disk, struct guest_activity *guests,
                                      size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (json_text_is(disk, "guest", guests[i].name))
            return guests[i].is_active ? &guests[i] : NULL;
    return NULL;
}

static void find_companies(const json_object *disks, struct guest_activity *guests, size_t count)
{
    AUTO_JSON json_object *first_users = json_object_new_object();
    for (size_t i = 0; i < json_length(disks); i++) {
        const json_object *disk = json_object_array_get_idx(disks, i);
        const char *device = json_get_text(disk, "device");
        const struct guest_activity *user = user_of(disk, guests, count);
        if (!device || !user)
            continue;
        if (!json_object_object_get_ex(first_users, device, NULL))
            json_set_count(first_users, device, (uint64_t)(user - guests));
        size_t joined = guests[json_get_count(first_users, device)].company;
        size_t left = user->company;
        for (size_t j = 0; j < count; j++)
            if (guests[j].company == left)
                guests[j].company = joined;
    }
}

static bool compete(const struct guest_activity *a, const struct guest_activity *b)
{
    return a->is_active && b->is_active && a->company == b->company;
}

static uint64_t bytes_of(const struct guest_activity *guest)
{
    return guest->read_bytes + guest->written_bytes;
}

static void set_tenths(json_object *entry, const char *key, double value)
{
    AUTO_FREE char *text = format_string("%.1f", value);
    json_object_object_add(entry, key, json_object_new_double_s(value, text));
}

/* Leaves the member out if there is no whole to take a part of. */
static void set_percent(json_object *entry, const char *key, double part, double whole)
{
    if (whole > 0)
        set_tenths(entry, key, 100 * part / whole);
}

/* Active services divide the storage by share, and their active guests divide that by weight. */
static void describe_shares(const struct guest_activity *guest, const struct guest_activity *guests,
                            size_t count, json_object *entry)
{
    AUTO_JSON json_object *service_weights = json_object_new_object();
    double all_shares = 0;
    double all_bytes = 0;
    for (const struct guest_activity *other = guests; other < guests + count; other++) {
        if (!compete(guest, other))
            continue;
        const char *service = json_get_text(other->entry, "service");
        uint64_t weights = json_get_count(service_weights, service ? service : "");
        if (weights == 0)
            all_shares += (double)json_get_count(other->entry, "service_millionths");
        json_set_count(service_weights, service ? service : "",
                       weights + json_get_count(other->entry, "weight"));
        all_bytes += (double)bytes_of(other);
    }
    const char *service = json_get_text(guest->entry, "service");
    set_percent(entry, "due_percent",
                (double)(json_get_count(guest->entry, "service_millionths") *
                         json_get_count(guest->entry, "weight")),
                all_shares * (double)json_get_count(service_weights, service ? service : ""));
    set_percent(entry, "share_percent", (double)bytes_of(guest), all_bytes);
}

static void set_rate(json_object *entry, const char *key, uint64_t amount, uint64_t time)
{
    json_set_count(entry, key, (uint64_t)llround((double)amount * SECOND / (double)time));
}

static void describe_guest(const struct guest_activity *guest, uint64_t time, json_object *entry)
{
    json_set_text(entry, "name", guest->name);
    set_rate(entry, "read_bytes_per_second", guest->read_bytes, time);
    set_rate(entry, "written_bytes_per_second", guest->written_bytes, time);
    set_rate(entry, "iops", guest->requests, time);
    if (guest->requests > 0)
        json_set_count(entry, "p99_nanoseconds", guest->p99);
    /* A request is counted when it is delayed, and may be answered in the next interval. */
    set_percent(entry, "limited_percent", (double)guest->limited_requests,
                (double)max_u64(guest->requests, guest->limited_requests));
}

static int busiest_first(const void *left, const void *right)
{
    const struct guest_activity *a = left;
    const struct guest_activity *b = right;
    if (bytes_of(a) != bytes_of(b))
        return bytes_of(a) > bytes_of(b) ? -1 : 1;
    return strcmp(a->name, b->name);
}

static void describe_guests(const json_object *before, const json_object *after, uint64_t time,
                            json_object *entries)
{
    const json_object *rows = json_get_member(after, "guests", json_type_array);
    size_t count = json_length(rows);
    AUTO_FREE struct guest_activity *guests = allocate_zeroed(count + 1, sizeof(*guests));
    for (size_t i = 0; i < count; i++) {
        const json_object *entry = json_object_array_get_idx(rows, i);
        const char *name = json_get_text(entry, "name");
        guests[i] = (struct guest_activity){.entry = entry, .name = name ? name : "", .company = i};
        measure_guest(
            json_find_named(json_get_member(before, "guests", json_type_array), guests[i].name, i),
            &guests[i]);
    }
    find_companies(json_get_member(after, "disks", json_type_array), guests, count);
    qsort(guests, count, sizeof(*guests), busiest_first);
    for (size_t i = 0; i < count; i++) {
        json_object *entry = json_append_object(entries);
        describe_guest(&guests[i], time, entry);
        describe_shares(&guests[i], guests, count, entry);
    }
}

static void describe_pool(const json_object *before, const json_object *pool, json_object *entry)
{
    const json_object *cache = json_get_member(pool, "cache", json_type_object);
    const json_object *earlier_cache = json_get_member(before, "cache", json_type_object);
    uint64_t used = json_get_count(pool, "used_bytes");
    uint64_t capacity = json_get_count(pool, "capacity_bytes");
    uint64_t hits = member_growth(earlier_cache, cache, "hit_blocks");
    json_set_text(entry, "name", json_get_text(pool, "name"));
    json_set_text(entry, "state", json_get_text(pool, "state"));
    json_set_text(entry, "reason", json_get_text(pool, "reason"));
    json_set_count(entry, "capacity_bytes", capacity);
    set_percent(entry, "full_percent", (double)(used + json_get_count(pool, "metadata_bytes")),
                (double)capacity);
    if (used > 0)
        set_tenths(entry, "dedup_ratio",
                   (double)json_get_count(pool, "logical_bytes") / (double)used);
    json_set_fraction(entry, "fragmentation", json_get_fraction(pool, "fragmentation"));
    json_object_object_add(entry, "jobs",
                           json_object_get(json_get_member(pool, "jobs", json_type_array)));
    json_set_text(entry, "cache_state", json_get_text(cache, "state"));
    set_percent(entry, "hit_percent", (double)hits,
                (double)(hits + member_growth(earlier_cache, cache, "miss_blocks")));
    json_set_count(entry, "dirty_bytes", json_get_count(cache, "dirty_bytes"));
}

json_object *measure_activity(json_object *before, json_object *after)
{
    uint64_t time = max_u64(member_growth(before, after, "clock_nanoseconds"), 1);
    json_object *activity = json_object_new_object();
    json_object *entries = json_set_array(activity, "pools");
    const json_object *pools = json_get_member(after, "pools", json_type_array);
    for (size_t i = 0; i < json_length(pools); i++) {
        const json_object *pool = json_object_array_get_idx(pools, i);
        describe_pool(json_find_named(json_get_member(before, "pools", json_type_array),
                                      json_get_text(pool, "name"), i),
                      pool, json_append_object(entries));
    }
    describe_guests(before, after, time, json_set_array(activity, "guests"));
    return activity;
}
