/*
 * For each window of the disk, a walk enters the maps in the sums, and a sweep then reads the
 * blocks that they name. A window is as large as the memory that the pager can spare.
 */
#include "tapdisk/store/jobs/scrub_state.h"

#include <errno.h>

/* What the sums have even while another job holds all that the pager lends. */
#define OWN_BYTES_PER_FETCHED_PAGE 512

static uint64_t end_of_opened(const struct jobs *jobs)
{
    uint64_t opened = txn_root(jobs->txn)->opened_segments;
    struct segment_offset last = {opened - 1, SEGMENT_BLOCKS - 1};
    return opened > 0 ? block_address(&jobs->backing->layout, last) + 1 : 0;
}

static void suspect_group(void *context, uint64_t number)
{
    struct scrubber *scrubber = context;
    number_set_add(&scrubber->suspect_groups, number, 1);
}

static void open_window(struct scrubber *scrubber);

/* A listed block that now reads well is left to the last phase too, which takes it off the list. */
static void close_window(struct scrubber *scrubber)
{
    const struct damage_record *damage = &txn_root(scrubber->jobs->txn)->damage;
    for (uint64_t i = 0; i < min_u64(damage->listed, LISTED_DAMAGE); i++)
        sums_spoil(&scrubber->sweep.sums, damage->blocks[i].address);
    sums_close(&scrubber->sweep.sums, suspect_group, scrubber);
    scrub_continue(scrubber, open_window);
}

/* The released figures count a block for each volume that maps it. */
static void show_progress(struct scrubber *scrubber)
{
    struct job_progress *progress = &scrubber->scrub->progress;
    uint64_t read = scrubber->sweep.read_blocks;
    double part =
        (double)read / (double)max_u64(txn_root(scrubber->jobs->txn)->data_blocks, read + 1);
    progress->done_bytes =
        max_u64(progress->done_bytes,
                round_down((uint64_t)(part * (double)progress->total_bytes), BLOCK_BYTES));
}

static void read_span(struct scrubber *scrubber);

static void settle_span(struct request *request)
{
    struct scrubber *scrubber = CONTAINER_OF(request, struct scrubber, request);
    struct data_sweep *sweep = &scrubber->sweep;
    const struct checksum_secret *secret = &scrubber->jobs->backing->superblock.secret;
    uint64_t first = request->offset / BLOCK_BYTES;
    for (uint64_t address = sums_next(&sweep->sums, first); address < sweep->position;
         address = sums_next(&sweep->sums, address + 1)) {
        const uint8_t *data = (uint8_t *)request->data + (address - first) * BLOCK_BYTES;
        if (request->result == 0)
            sums_settle(&sweep->sums, address, checksum_keyed(secret, data, BLOCK_BYTES));
        sweep->read_blocks++;
    }
    show_progress(scrubber);
    scrub_continue(scrubber, read_span);
}

/* Short gaps are read too, also between two spans, so that the disk does not seek. */
static void read_span(struct scrubber *scrubber)
{
    struct backing *backing = scrubber->jobs->backing;
    struct data_sweep *sweep = &scrubber->sweep;
    uint64_t reach = divide_up(scheduler_seek_bytes(backing->device.scheduler), BLOCK_BYTES);
    uint64_t next = sums_next(&sweep->sums, sweep->position);
    if (next == SUMS_END) {
        close_window(scrubber);
        return;
    }
    uint64_t first = sweep->position > 0 && next - sweep->position < reach ? sweep->position : next;
    uint64_t end = first;
    while (end < first + SCRUB_SPAN_BLOCKS && next - end < reach) {
        end = min_u64(next + 1, first + SCRUB_SPAN_BLOCKS);
        next = sums_next(&sweep->sums, end);
    }
    sweep->position = end;
    scrubber->request =
        block_request(REQUEST_READ, first, end - first, scrubber->buffer, settle_span);
    if (end <= backing->device.stage->size / BLOCK_BYTES)
        stage_submit(backing->scheduled, &scrubber->request);
    else
        stage_complete(backing->scheduled, &scrubber->request, -EIO);
}

/* The walk comes to deleted volumes last, so no other has such a leaf. */
static int enter_leaf(struct map_walk *walk, const struct walk_place *place, struct page *leaf)
{
    struct scrubber *scrubber = CONTAINER_OF(walk, struct scrubber, sweep.walk);
    if (place->volume.record->flags & VOLUME_DELETED)
        return 0;
    uint64_t end = end_of_opened(scrubber->jobs);
    bool is_suspect = false;
    for (size_t i = 0; i < NODE_ENTRIES; i++) {
        const struct map_entry *entry = &leaf->payload.entries[i];
        if (entry->address >= end) {
            suspect_group(scrubber, entry->address / SUM_GROUP_BLOCKS);
            is_suspect = true;
        } else if (entry->address && !staging_find(scrubber->jobs->txn, entry->address)) {
            is_suspect |= sums_enter(&scrubber->sweep.sums, entry);
        }
    }
    if (is_suspect)
        number_set_add(&scrubber->suspect_leaves, place->block / NODE_ENTRIES, 1);
    return 0;
}

static void suspect_node(struct map_walk *walk, const struct walk_place *place, uint64_t blocks)
{
    struct scrubber *scrubber = CONTAINER_OF(walk, struct scrubber, sweep.walk);
    number_set_add(&scrubber->suspect_leaves, place->block / NODE_ENTRIES, blocks / NODE_ENTRIES);
}

static void walk_on(struct scrubber *scrubber)
{
    map_walk_step(&scrubber->sweep.walk);
}

static void finish_step(struct map_walk *walk, int result)
{
    (void)result; /* no visit fails */
    struct scrubber *scrubber = CONTAINER_OF(walk, struct scrubber, sweep.walk);
    scrub_continue(scrubber, walk->is_done ? read_span : walk_on);
}

/* A scrub takes hours, so it leaves a third of what there is for the mover. */
static uint64_t borrow_memory(struct scrubber *scrubber)
{
    struct txn *txn = scrubber->jobs->txn;
    struct data_sweep *sweep = &scrubber->sweep;
    uint64_t own = pager_fetch_limit(txn) * OWN_BYTES_PER_FETCHED_PAGE;
    uint64_t wanted = sums_memory_wanted(&sweep->sums, sweep->end);
    wanted = round_up(wanted - min_u64(wanted, own), sizeof(struct page));
    pager_reclaim(txn, sweep->lent_bytes);
    uint64_t offered = pager_lend(txn, wanted + wanted / 2 + sizeof(struct page) * (wanted > 0));
    pager_reclaim(txn, offered);
    sweep->lent_bytes = pager_lend(txn, min_u64(wanted, offered / 3 * 2));
    return own + sweep->lent_bytes;
}

static void open_window(struct scrubber *scrubber)
{
    struct data_sweep *sweep = &scrubber->sweep;
    if (!sums_open(&sweep->sums, sweep->end, borrow_memory(scrubber))) {
        scrub_data_end(scrubber);
        scrub_continue(scrubber, scrub_losses);
        return;
    }
    sweep->position = 0;
    map_walk_end(&sweep->walk);
    map_walk_begin(&sweep->walk, scrubber->jobs->catalog, 0);
    walk_on(scrubber);
}

void scrub_data(struct scrubber *scrubber)
{
    scrubber->sweep.end = end_of_opened(scrubber->jobs);
    scrubber->sweep.walk =
        (struct map_walk){.visit = enter_leaf, .missed = suspect_node, .stepped = finish_step};
    open_window(scrubber);
}

void scrub_data_end(struct scrubber *scrubber)
{
    struct data_sweep *sweep = &scrubber->sweep;
    map_walk_end(&sweep->walk);
    sums_destroy(&sweep->sums);
    pager_reclaim(scrubber->jobs->txn, sweep->lent_bytes);
    sweep->lent_bytes = 0;
}
