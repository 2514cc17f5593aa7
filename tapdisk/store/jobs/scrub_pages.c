/*
 * Takes the segments in batches: first their counts and summaries, and then the nodes that those
 * counts show. The pager verifies each page, mends it if it has a copy, and else records it.
 */
#include "common/memory.h"
#include "tapdisk/store/jobs/scrub_state.h"

#define SEGMENT_PAGES (1 + SUMMARY_PAGES)

static size_t batch_pages(const struct txn *txn)
{
    return max_u64(pager_fetch_limit(txn), ROOT_COPIES + 1 + SEGMENT_PAGES);
}

/* In ascending order, so that the fetch leaves `were_absent` right. */
static void want(struct scrubber *scrubber, uint64_t address)
{
    struct page_audit *audit = &scrubber->audit;
    audit->were_absent[audit->fetch.count] = !pager_knows(scrubber->jobs->txn, address);
    audit->fetch.addresses[audit->fetch.count++] = address;
}

static void want_segments(struct scrubber *scrubber)
{
    const struct txn *txn = scrubber->jobs->txn;
    const struct layout *layout = &scrubber->jobs->backing->layout;
    uint64_t first = scrubber->audit.segment;
    uint64_t end = min_u64(first + (batch_pages(txn) - ROOT_COPIES - 1) / SEGMENT_PAGES,
                           round_up(first + 1, layout->group_segments));
    end = scrubber->audit.counted_end = min_u64(end, txn_root(txn)->opened_segments);
    for (uint64_t copy = 0; first == 0 && copy < ROOT_COPIES; copy++)
        want(scrubber, layout->root_address + copy);
    if (first % layout->group_segments == 0)
        want(scrubber, usage_page_address(layout, first));
    for (uint64_t segment = first; segment < end; segment++)
        want(scrubber, count_page_address(layout, segment));
    for (uint64_t segment = first; segment < end; segment++)
        for (uint32_t index = 0; index < SEGMENT_BLOCKS; index += PAGE_FINGERPRINTS)
            want(scrubber, summary_page_address(layout, (struct segment_offset){segment, index}));
}

static int want_nodes(struct scrubber *scrubber)
{
    struct txn *txn = scrubber->jobs->txn;
    const struct layout *layout = &scrubber->jobs->backing->layout;
    struct page_audit *audit = &scrubber->audit;
    for (; audit->segment < min_u64(audit->counted_end, txn_root(txn)->opened_segments);
         audit->segment++, audit->index = 0) {
        struct page *counts;
        int result = op_pace(txn)
                         ? OP_BLOCKED
                         : pager_get(txn, count_page_address(layout, audit->segment), &counts);
        if (result == OP_BLOCKED)
            return result;
        for (; result == 0 && audit->index < SEGMENT_BLOCKS; audit->index++) {
            if (audit->fetch.count == batch_pages(txn))
                return 0;
            if (word_use(counts->payload.words[audit->index]) == USE_PAGE)
                want(scrubber,
                     block_address(layout, (struct segment_offset){audit->segment, audit->index}));
        }
    }
    return 0;
}

static int gather_nodes(struct metadata_op *op)
{
    return want_nodes(CONTAINER_OF(op, struct scrubber, op));
}

/* A node may have been freed since it was wanted, and a pool that shrinks gives up segments. */
static int get_if_in_use(struct scrubber *scrubber, uint64_t address)
{
    struct txn *txn = scrubber->jobs->txn;
    const struct layout *layout = &scrubber->jobs->backing->layout;
    struct segment_offset place;
    struct page *page;
    if (txn_root(txn)->opened_segments < scrubber->audit.counted_end)
        return 0;
    if (find_segment_offset(layout, address, &place)) {
        int result = pager_get(txn, count_page_address(layout, place.segment), &page);
        if (result || word_use(page->payload.words[place.index]) != USE_PAGE)
            return result;
    }
    return pager_get(txn, address, &page);
}

/* A fetch keeps silent about a page that fails. The scrub's pages should not push out guests'. */
static int confirm_pages(struct metadata_op *op)
{
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    struct page_audit *audit = &scrubber->audit;
    for (; audit->confirmed < audit->fetch.count && !scrubber->scrub->cancelled;
         audit->confirmed++) {
        uint64_t address = audit->fetch.addresses[audit->confirmed];
        struct page *page = pager_peek(op->txn, address);
        if (!page && get_if_in_use(scrubber, address) == OP_BLOCKED)
            return OP_BLOCKED;
        if (page && audit->were_absent[audit->confirmed])
            pager_cool(op->txn, page);
    }
    return 0;
}

static void finish_batch(struct metadata_op *op, int result)
{
    (void)result;
    scrub_continue(CONTAINER_OF(op, struct scrubber, op), scrub_pages);
}

static void finish_fetch(struct page_fetch *fetch)
{
    struct scrubber *scrubber = CONTAINER_OF(fetch, struct scrubber, audit.fetch);
    op_start(scrubber->jobs->txn, &scrubber->op, confirm_pages, finish_batch);
}

static void start_fetch(struct metadata_op *op, int result)
{
    (void)result;
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    pager_fetch(scrubber->jobs->txn, &scrubber->audit.fetch);
}

void scrub_pages(struct scrubber *scrubber)
{
    struct txn *txn = scrubber->jobs->txn;
    struct page_audit *audit = &scrubber->audit;
    if (audit->segment >= txn_root(txn)->opened_segments) {
        scrub_continue(scrubber, scrub_data);
        return;
    }
    audit->confirmed = 0;
    audit->were_absent = reallocate(audit->were_absent, batch_pages(txn), sizeof(bool));
    audit->fetch = (struct page_fetch){
        .addresses = reallocate(audit->fetch.addresses, batch_pages(txn), sizeof(uint64_t)),
        .done = finish_fetch,
        .from_disk = true,
    };
    if (audit->segment < audit->counted_end) {
        op_start(txn, &scrubber->op, gather_nodes, start_fetch);
        return;
    }
    want_segments(scrubber);
    start_fetch(&scrubber->op, 0);
}
