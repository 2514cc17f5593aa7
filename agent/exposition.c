#include "agent/exposition.h"

#include "common/meter_reading.h"
#include "common/utf8.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

#define LATENCY_METRIC "tapstack_guest_request_duration_seconds"
#define ERRORS_METRIC "tapstack_guest_request_errors_total"

/* Only the bounds that start with 1 and 3, since every bucket is a series of its own. */
#define BUCKET_STRIDE 3

struct metric {
    const char *name; /* a counter if it ends in _total */
    const char *path; /* a JSON pointer into the row */
    const char *help;
    const char *const *states; /* if set, the member is one of these, and each gets a series */
};

struct table {
    const char *member;
    const char *label;
    const struct metric *metrics;
};

static const char *const pool_states[] = {"ok",      "nearly-full", "full", "failed",
                                          "stalled", "unavailable", NULL};
static const char *const cache_states[] = {"ok", "failed", "none", NULL};
static const char *const policy_states[] = {"ok", "refused", "none", NULL};

static const struct metric pool_metrics[] = {
    {"pool_state", "/state", "1 for the pool's state.", pool_states},
    {"pool_durable", "/durable", "1 if a flush makes its writes durable.", NULL},
    {"pool_capacity_bytes", "/capacity_bytes", "Room for data and maps.", NULL},
    {"pool_used_bytes", "/used_bytes", "Stored data, after dedup.", NULL},
    {"pool_metadata_bytes", "/metadata_bytes", "Stored maps.", NULL},
    {"pool_logical_bytes", "/logical_bytes", "Data mapped in all volumes.", NULL},
    {"pool_deleting_bytes", "/deleting_bytes", "Data that deleted volumes still map.", NULL},
    {"pool_device_bytes", "/device_bytes", "How much of its device the pool needs.", NULL},
    {"pool_fragmentation", "/fragmentation",
     "The part of a long read's time that a defrag would save.", NULL},
    {"pool_moved_bytes_total", "/moved_bytes", "Data that was moved within the pool.", NULL},
    {"pool_discarded_bytes_total", "/discarded_bytes",
     "Free space that was given back to the device.", NULL},
    {"pool_index_entries", "/index_entries", "Entries in the dedup index.", NULL},
    {"pool_checksum_errors_total", "/checksum_errors", "Blocks that failed their checksum.", NULL},
    {"pool_damaged_blocks", "/damaged_blocks", "Blocks that cannot be read.", NULL},
    {"pool_repaired_blocks_total", "/repaired_blocks", "Damaged blocks that were mended.", NULL},
    {"pool_last_scrub_timestamp_seconds", "/last_scrub", "When a scrub last ended.", NULL},
    {"cache_state", "/cache/state", "1 for the cache's state.", cache_states},
    {"cache_capacity_bytes", "/cache/capacity_bytes", "Room on the cache device.", NULL},
    {"cache_cached_bytes", "/cache/cached_bytes", "Data that the cache can serve.", NULL},
    {"cache_dirty_bytes", "/cache/dirty_bytes", "Logged writes that the disk lacks.", NULL},
    {"cache_hit_blocks_total", "/cache/hit_blocks", "4 KiB blocks read from the cache.", NULL},
    {"cache_miss_blocks_total", "/cache/miss_blocks", "4 KiB blocks read from the disk.", NULL},
    {"cache_metadata_bytes", "/cache/metadata_bytes", "Metadata that the cache has a copy of.",
     NULL},
    {"cache_metadata_hit_pages_total", "/cache/metadata_hit_pages",
     "Pages of metadata read from the cache.", NULL},
    {"cache_metadata_miss_pages_total", "/cache/metadata_miss_pages",
     "Pages of metadata read from the disk.", NULL},
    {"cache_written_bytes_total", "/cache/written_bytes", "Bytes written to the SSD.", NULL},
    {0},
};

/* Their paths are members of a job. */
static const struct metric job_metrics[] = {
    {"pool_job_done_bytes", "done_bytes", "How far a background job has got.", NULL},
    {"pool_job_total_bytes", "total_bytes", "All that a background job has to do.", NULL},
    {0},
};

static const struct metric guest_metrics[] = {
    {"guest_weight", "/weight", "The guest's weight.", NULL},
    {"guest_reserve_iops", "/reserve_iops", "The guest's reserve of requests, or 0.", NULL},
    {"guest_reserve_bytes_per_second", "/reserve_bytes_per_second",
     "The guest's reserve of bandwidth, or 0.", NULL},
    {"guest_read_bytes_total", "/read_bytes", "Bytes that the guest has read.", NULL},
    {"guest_written_bytes_total", "/written_bytes", "Bytes that the guest has written.", NULL},
    {"guest_limited_requests_total", "/limited_requests", "Requests that a limit delayed.", NULL},
    {"guest_busy_seconds_total", "/busy_nanoseconds", "Time with a request in flight.", NULL},
    {0},
};

static const struct metric device_metrics[] = {
    {"device_stalled", "/stalled", "1 while it leaves a request unanswered for long.", NULL},
    {"device_queue_depth", "/depth", "The learnt queue depth.", NULL},
    {"device_capacity_iops", "/capacity_iops", "Requests a second when last saturated.", NULL},
    {"device_capacity_bytes_per_second", "/capacity_bytes_per_second",
     "Bandwidth when last saturated.", NULL},
    {0},
};

static const struct metric policy_metric = {"policy_state", "/state",
                                            "1 for the state of the policy file.", policy_states};

static bool ends_with(const char *text, const char *end)
{
    size_t length = strlen(text);
    return length >= strlen(end) && strcmp(text + length - strlen(end), end) == 0;
}

static void write_label(FILE *out, const char *label, const json_object *row)
{
    const char *name = json_get_text(row, "name");
    fprintf(out, "%s=\"", label);
    for (const char *at = name ? name : ""; *at;) {
        uint32_t code;
        size_t length = utf8_decode(at, &code);
        if (length == 0)
            fprintf(out, "\\\\x%02x", (unsigned char)*at);
        else if (strchr("\\\"\n", *at))
            fprintf(out, "\\%c", *at == '\n' ? 'n' : *at);
        else
            fwrite(at, 1, length, out);
        at += length ? length : 1;
    }
    fputc('"', out);
}

static void write_seconds(FILE *out, uint64_t time)
{
    fprintf(out, "%" PRIu64 ".%09" PRIu64 "\n", time / SECOND, time % SECOND);
}

static void write_timestamp(FILE *out, const char *rfc_3339)
{
    struct tm fields = {0};
    fprintf(out, "%jd\n", strptime(rfc_3339, "%FT%TZ", &fields) ? (intmax_t)timegm(&fields) : 0);
}

static void write_heading(FILE *out, const struct metric *metric)
{
    fprintf(out, "# HELP tapstack_%s %s\n# TYPE tapstack_%s %s\n", metric->name, metric->help,
            metric->name, ends_with(metric->name, "_total") ? "counter" : "gauge");
}

static void write_states(FILE *out, const struct metric *metric, const char *label,
                         const json_object *row, const char *current)
{
    for (const char *const *state = metric->states; *state; state++) {
        fprintf(out, "tapstack_%s{", metric->name);
        if (label) {
            write_label(out, label, row);
            fputc(',', out);
        }
        fprintf(out, "state=\"%s\"} %d\n", *state, strcmp(*state, current) == 0);
    }
}

static void write_sample(FILE *out, const struct metric *metric, const char *label,
                         json_object *row)
{
    json_object *value = NULL;
    if (json_pointer_get(row, metric->path, &value) < 0 || !value)
        return;
    if (metric->states) {
        write_states(out, metric, label, row, json_object_get_string(value));
        return;
    }
    fprintf(out, "tapstack_%s{", metric->name);
    write_label(out, label, row);
    fputs("} ", out);
    if (ends_with(metric->path, "_nanoseconds"))
        write_seconds(out, json_object_get_uint64(value));
    else if (ends_with(metric->name, "_timestamp_seconds"))
        write_timestamp(out, json_object_get_string(value));
    else if (json_object_is_type(value, json_type_double))
        fprintf(out, "%g\n", json_object_get_double(value));
    else
        fprintf(out, "%" PRIu64 "\n", json_object_get_uint64(value));
}

static void write_table(FILE *out, const struct table *table, const json_object *status)
{
    const json_object *rows = json_get_member(status, table->member, json_type_array);
    for (const struct metric *metric = table->metrics; metric->name; metric++) {
        write_heading(out, metric);
        for (size_t i = 0; i < json_length(rows); i++)
            write_sample(out, metric, table->label, json_object_array_get_idx(rows, i));
    }
}

static void write_jobs_of(FILE *out, const struct metric *metric, const json_object *pool)
{
    const json_object *jobs = json_get_member(pool, "jobs", json_type_array);
    for (size_t i = 0; i < json_length(jobs); i++) {
        const json_object *job = json_object_array_get_idx(jobs, i);
        fprintf(out, "tapstack_%s{", metric->name);
        write_label(out, "pool", pool);
        fprintf(out, ",kind=\"%s\"} %" PRIu64 "\n", json_get_text(job, "kind"),
                json_get_count(job, metric->path));
    }
}

static void write_jobs(FILE *out, const json_object *status)
{
    const json_object *pools = json_get_member(status, "pools", json_type_array);
    for (const struct metric *metric = job_metrics; metric->name; metric++) {
        write_heading(out, metric);
        for (size_t i = 0; i < json_length(pools); i++)
            write_jobs_of(out, metric, json_object_array_get_idx(pools, i));
    }
}

/* Leaves the braces open. */
static void start_series(FILE *out, const char *name, const json_object *guest, const char *kind)
{
    fprintf(out, "%s{", name);
    write_label(out, "guest", guest);
    fprintf(out, ",operation=\"%s\"", kind);
}

static void write_histogram(FILE *out, const json_object *guest, const char *kind,
                            const json_object *tally)
{
    uint64_t counts[LATENCY_BUCKETS] = {0};
    uint64_t total = add_latencies(tally, counts);
    uint64_t within = 0;
    for (size_t i = 0; i < LATENCY_BUCKETS - 1; i++) {
        within += counts[i];
        if (i % BUCKET_STRIDE != 0)
            continue;
        start_series(out, LATENCY_METRIC "_bucket", guest, kind);
        fprintf(out, ",le=\"%g\"} %" PRIu64 "\n", (double)latency_bound(i) / SECOND, within);
    }
    start_series(out, LATENCY_METRIC "_bucket", guest, kind);
    fprintf(out, ",le=\"+Inf\"} %" PRIu64 "\n", total);
    start_series(out, LATENCY_METRIC "_count", guest, kind);
    fprintf(out, "} %" PRIu64 "\n", total);
    start_series(out, LATENCY_METRIC "_sum", guest, kind);
    fputs("} ", out);
    write_seconds(out, json_get_count(tally, "nanoseconds"));
}

static void write_errors(FILE *out, const json_object *guest, const char *kind,
                         const json_object *tally)
{
    start_series(out, ERRORS_METRIC, guest, kind);
    fprintf(out, "} %" PRIu64 "\n", json_get_count(tally, "errors"));
}

static void write_tallies(FILE *out, const json_object *status,
                          void (*write)(FILE *out, const json_object *guest, const char *kind,
                                        const json_object *tally))
{
    const json_object *guests = json_get_member(status, "guests", json_type_array);
    for (size_t i = 0; i < json_length(guests); i++) {
        const json_object *guest = json_object_array_get_idx(guests, i);
        json_object *requests = json_get_member(guest, "requests", json_type_object);
        if (!requests)
            continue;
        json_object_object_foreach(requests, kind, tally) write(out, guest, kind, tally);
    }
}

void write_exposition(FILE *out, json_object *status)
{
    static const struct table tables[] = {
        {"pools", "pool", pool_metrics},
        {"guests", "guest", guest_metrics},
        {"devices", "device", device_metrics},
    };
    write_heading(out, &(struct metric){.name = "up", .help = "1 if tapdisk answered."});
    fprintf(out, "tapstack_up %d\n", status != NULL);
    if (!status)
        return;
    write_heading(out, &policy_metric);
    write_sample(out, &policy_metric, NULL, json_get_member(status, "policy", json_type_object));
    for (size_t i = 0; i < ARRAY_SIZE(tables); i++)
        write_table(out, &tables[i], status);
    write_jobs(out, status);

    fputs("# HELP " LATENCY_METRIC " From a request's arrival in tapdisk to its answer.\n"
          "# TYPE " LATENCY_METRIC " histogram\n",
          out);
    write_tallies(out, status, write_histogram);
    fputs("# HELP " ERRORS_METRIC " Requests that failed.\n# TYPE " ERRORS_METRIC " counter\n",
          out);
    write_tallies(out, status, write_errors);
}
