/*
 * Goes through the segments in order. It fetches their count pages, which say where the map nodes
 * are, and then those nodes with their witnesses. The pager hands the cache whatever it reads.
 */
#include "tapdisk/store/jobs/warmer.h"

#include "common/memory.h"
#include "tapdisk/store/volume/cache_binding.h"

#include <stdlib.h>

#define MOST_PAGES 1024

/* Nodes that lie apart cost a seek each, so a turn takes as many as fit in this time. */
#define TURN_TIME (100 * MILLISECOND)

/* For an SSD that is slower than the disk. */
#define PAUSE (10 * MILLISECOND)

struct warmer {
    struct jobs *jobs;
    struct cache_binding *binding;
    struct background_job job;
    struct job_progress progress;
    struct metadata_op op;
    struct page_fetch fetch;
    struct timer pause;

    bool is_working; /* its operation or its fetch is under way */
    bool is_stopping;
    uint64_t turn_began;
    size_t turn_pages;

    struct segment_offset next; /* the next block to look at */
    uint64_t counted_end;       /* the segment before which count pages have been fetched */
    uint64_t addresses[MOST_PAGES];
};

static uint64_t opened_segments(const struct warmer *warmer)
{
    return txn_root(warmer->jobs->txn)->opened_segments;
}

static void want(struct warmer *warmer, uint64_t address)
{
    if (!pager_knows(warmer->jobs->txn, address))
        warmer->addresses[warmer->fetch.count++] = address;
}

static void want_counts(struct warmer *warmer)
{
    const struct layout *layout = &warmer->jobs->backing->layout;
    uint64_t segment = warmer->next.segment;
    uint64_t group_end = round_down(segment, layout->group_segments) + layout->group_segments;
    warmer->counted_end =
        min_u64(min_u64(group_end, opened_segments(warmer)), segment + warmer->turn_pages - 1);
    want(warmer, usage_page_address(layout, segment));
    for (; segment < warmer->counted_end; segment++)
        want(warmer, count_page_address(layout, segment));
}

/* A segment whose count page is damaged is passed over. */
static int want_nodes(struct warmer *warmer)
{
    struct txn *txn = warmer->jobs->txn;
    const struct layout *layout = &warmer->jobs->backing->layout;
    struct segment_offset *next = &warmer->next;
    struct page *counts;
    int result = pager_get(txn, count_page_address(layout, next->segment), &counts);
    if (result == OP_BLOCKED)
        return result;
    for (; result == 0 && next->index < SEGMENT_BLOCKS; next->index++) {
        if (warmer->fetch.count == warmer->turn_pages)
            return 0;
        if (word_use(counts->payload.words[next->index]) == USE_PAGE &&
            !cache_binding_has_page(warmer->binding, block_address(layout, *next)))
            want(warmer, block_address(layout, *next));
    }
    if (result == 0)
        pager_cool(txn, counts);
    *next = (struct segment_offset){.segment = next->segment + 1};
    return 0;
}

static bool is_over(const struct warmer *warmer)
{
    return warmer->is_stopping || warmer->next.segment >= opened_segments(warmer) ||
           !cache_binding_wants_pages(warmer->binding) || backing_has_failed(warmer->jobs->backing);
}

static int list_pages(struct metadata_op *op)
{
    struct warmer *warmer = CONTAINER_OF(op, struct warmer, op);
    while (!is_over(warmer) && warmer->fetch.count < warmer->turn_pages) {
        if (warmer->next.segment >= warmer->counted_end) {
            if (warmer->fetch.count == 0)
                want_counts(warmer);
            return 0;
        }
        if (op_pace(op->txn) || want_nodes(warmer))
            return OP_BLOCKED;
    }
    return 0;
}

static void plan_next_turn(struct warmer *warmer)
{
    bool took_long = loop_now(warmer->jobs->loop) - warmer->turn_began > TURN_TIME;
    size_t pages =
        took_long && job_gives_way(&warmer->job) ? warmer->turn_pages / 4 : warmer->turn_pages * 2;
    warmer->turn_pages =
        clamp_u64(pages, 2, min_u64(pager_fetch_limit(warmer->jobs->txn), MOST_PAGES));
}

static void end_turn(struct page_fetch *fetch)
{
    struct warmer *warmer = CONTAINER_OF(fetch, struct warmer, fetch);
    struct txn *txn = warmer->jobs->txn;
    warmer->is_working = false;

    /* Guests' pages should stay in memory. The count pages are about to be used. */
    struct segment_offset place;
    for (size_t i = 0; i < fetch->count; i++) {
        struct page *page = pager_peek(txn, fetch->addresses[i]);
        if (page && find_segment_offset(&warmer->jobs->backing->layout, page->address, &place))
            pager_cool(txn, page);
    }
    warmer->progress.total_bytes = opened_segments(warmer) * SEGMENT_BLOCKS * BLOCK_BYTES;
    warmer->progress.done_bytes =
        min_u64(warmer->next.segment * SEGMENT_BLOCKS * BLOCK_BYTES, warmer->progress.total_bytes);
    plan_next_turn(warmer);
    if (is_over(warmer))
        job_end(&warmer->job);
    else
        job_rest(&warmer->job);
}

static void fetch_pages(struct metadata_op *op, int result)
{
    (void)result;
    struct warmer *warmer = CONTAINER_OF(op, struct warmer, op);
    if (warmer->is_stopping)
        warmer->fetch.count = 0;
    pager_fetch(op->txn, &warmer->fetch);
}

static void start_turn(struct timer *timer)
{
    struct warmer *warmer = CONTAINER_OF(timer, struct warmer, pause);
    if (cache_binding_is_busy(warmer->binding)) {
        timer_start(warmer->jobs->loop, timer, PAUSE);
        return;
    }
    warmer->is_working = true;
    warmer->turn_began = loop_now(warmer->jobs->loop);
    warmer->fetch = (struct page_fetch){.addresses = warmer->addresses, .done = end_turn};
    op_start(warmer->jobs->txn, &warmer->op, list_pages, fetch_pages);
}

static void resume(struct background_job *job)
{
    start_turn(&CONTAINER_OF(job, struct warmer, job)->pause);
}

static void begin(void *context)
{
    static const struct job_kind warming = {.name = "warm", .resume = resume, .is_throttled = true};
    struct warmer *warmer = context;
    warmer->next = (struct segment_offset){0};
    warmer->counted_end = 0;
    if (job_is_running(&warmer->job) || is_over(warmer))
        return;
    warmer->turn_pages = 2;
    warmer->progress = (struct job_progress){.total_bytes = opened_segments(warmer) *
                                                            SEGMENT_BLOCKS * BLOCK_BYTES};
    job_begin(warmer->jobs, &warmer->job, &warming, &warmer->progress);
    job_rest(&warmer->job);
}

struct warmer *warmer_start(struct jobs *jobs)
{
    struct warmer *warmer = NEW(struct warmer);
    warmer->jobs = jobs;
    warmer->binding = volume_set_binding(jobs->set);
    warmer->pause.fire = start_turn;
    cache_binding_watch_attaches(warmer->binding, (struct callback){begin, warmer});
    begin(warmer);
    return warmer;
}

void warmer_stop(struct warmer *warmer)
{
    if (!warmer)
        return;
    warmer->is_stopping = true;
    cache_binding_watch_attaches(warmer->binding, (struct callback){0});
    timer_stop(warmer->jobs->loop, &warmer->pause);
    pager_fetch_cancel(&warmer->fetch);
    while (warmer->is_working)
        loop_turn(warmer->jobs->loop);
    job_end(&warmer->job);
    free(warmer);
}
