#include "common/memory.h"
#include "tapdisk/store/io/superblock.h"
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define SCAN_BLOCKS 512

struct journal_scan {
    uint64_t head;       /* the position after the last whole commit */
    uint64_t stream_end; /* of that commit */
    bool broken;         /* no later commit counts */
    uint64_t last_start; /* of any commit, whole or not: all before it were durable */

    /* The commit at `head`. */
    struct journal_block first;
    uint8_t *bytes;
    uint64_t byte_count;
};

static bool continues_commit(const struct journal_scan *scan, const struct journal_block *block)
{
    return block->commit_start == scan->head &&
           (scan->byte_count == 0 ||
            (block->run == scan->first.run && block->commit_bytes == scan->first.commit_bytes));
}

/* `next` is the first block of the commit after the damaged ones, if there is one. */
static void skip_commits(struct txn *txn, struct journal_scan *scan, uint64_t position,
                         const struct journal_block *next)
{
    struct suspect_volumes *suspects = &txn->backing->record.suspects;
    struct affected_volumes lost =
        next && next->previous_start == scan->head ? next->previous_volumes : ALL_VOLUMES;
    suspects->volumes.mask |= lost.mask;
    suspects->volumes.last_id =
        suspects->is_pending ? min_u64(suspects->volumes.last_id, lost.last_id) : lost.last_id;
    suspects->is_pending = true;
    scan->broken = false;
    scan->head = position;
    scan->byte_count = 0;
}

static void scan_block(struct txn *txn, struct journal_scan *scan,
                       const struct metadata_block *found, uint64_t position)
{
    const struct journal_block *block = &found->payload.journal;
    bool sound = block_is_sound(&txn->backing->superblock.secret, found, KIND_JOURNAL) &&
                 block->commit_start <= found->header.place;
    if (sound)
        scan->last_start = max_u64(scan->last_start, block->commit_start);
    sound = sound && found->header.place == position;
    if (scan->broken && backing_may_repair(txn->backing) && sound &&
        block->commit_start == position)
        skip_commits(txn, scan, position, block);
    scan->broken |= !sound || !continues_commit(scan, block) ||
                    block->commit_bytes > txn->backing->layout.journal_blocks * BLOCK_BYTES;
    if (scan->broken)
        return;
    if (scan->byte_count == 0) {
        scan->first = *block;
        scan->bytes = reallocate(scan->bytes, block->commit_bytes + 1, 1);
    }
    uint64_t size = min_u64(sizeof(block->bytes), block->commit_bytes - scan->byte_count);
    memcpy(scan->bytes + scan->byte_count, block->bytes, size);
    scan->byte_count += size;
    if (scan->byte_count < block->commit_bytes)
        return;
    if (!patches_replay(txn, scan->bytes, scan->byte_count, scan->head)) {
        scan->broken = true;
        scan->last_start = max_u64(scan->last_start, position + 1);
        return;
    }
    scan->head = position + 1;
    scan->stream_end = block->stream_end;
    scan->byte_count = 0;
}

/* Reads on past the last whole commit, because a later one shows damage where a tear seemed. */
static int scan_journal(struct txn *txn, struct journal_scan *scan, struct error *error)
{
    uint64_t size = txn->backing->layout.journal_blocks;
    uint64_t tail = txn->backing->record.journal_tail;
    *scan = (struct journal_scan){.head = tail, .last_start = txn->backing->record.journal_head};
    AUTO_FREE struct metadata_block *blocks = allocate_io_buffer(SCAN_BLOCKS * BLOCK_BYTES);
    int result = 0;
    for (uint64_t done = 0, count; result == 0 && done < size; done += count) {
        uint64_t slot = (tail + done) % size;
        count = min_u64(SCAN_BLOCKS, min_u64(size - done, size - slot));
        result = backing_read_log(txn->backing, JOURNAL_ADDRESS + slot, count, blocks, error);
        for (uint64_t i = 0; result == 0 && i < count; i++)
            scan_block(txn, scan, &blocks[i], tail + done + i);
    }
    free(scan->bytes);
    return result;
}

/* Only a repair goes on without commits that are known to have been durable. */
static int require_commits(struct txn *txn, struct journal_scan *scan, uint64_t rescued,
                           struct error *error)
{
    const char *device = txn->backing->device.name;
    uint64_t end = max_u64(scan->last_start, rescued);
    if (backing_may_repair(txn->backing) && end > scan->head)
        skip_commits(txn, scan, end, NULL);
    if (!backing_may_repair(txn->backing) && txn->backing->record.suspects.is_pending)
        return FAIL(error, -EBADMSG,
                    "a repair of %s was cut short; run \"tap-ctl pool check --repair\" again",
                    device);
    if (scan->last_start > scan->head)
        return FAIL(error, -EBADMSG,
                    "the journal on %s is damaged at or after block %" PRIu64 ", and later changes "
                    "depend on it; \"tap-ctl pool check --repair\" salvages them",
                    device, JOURNAL_ADDRESS + scan->head % txn->backing->layout.journal_blocks);
    if (end > scan->head)
        return FAIL(error, -EBADMSG,
                    "%s is older than the rescue file %s, or its last commit is damaged; if the "
                    "device was restored from a copy, remove that file, or else run \"tap-ctl pool "
                    "check --repair\"",
                    device, txn->rescue_name);
    return 0;
}

/* Within one run. Only the commit that was under way may be on the disk and in the rings too. */
static bool rescue_is_older(const struct txn *txn, const struct journal_scan *scan)
{
    const struct rescue_header *header = txn->rescue.header;
    if (scan->stream_end)
        return scan->stream_end > header->patches_sealed;
    return header->journal_position && scan->head > header->journal_position;
}

/* A start on another copy may have cut the same stream into other commits. */
static uint64_t rescued_position(const struct txn *txn, const struct journal_scan *scan)
{
    const struct rescue_header *header = txn->rescue.header;
    bool has_gap = scan->stream_end && scan->stream_end < header->patches_committed;
    return max_u64(header->journal_position,
                   has_gap && !backing_may_repair(txn->backing) ? scan->head + 1 : 0);
}

/* The commit that was under way may have reached the disk, so skip what the scan found. */
static int replay_rescued(struct txn *txn, const struct journal_scan *scan, struct error *error)
{
    struct rescue_header *header = txn->rescue.header;
    uint64_t first = max_u64(header->patches_committed, scan->stream_end);
    size_t size = header->patches_sealed - first;
    AUTO_FREE uint8_t *bytes = allocate_zeroed(size + 1, 1);
    rescue_read_patches(&txn->rescue, first, bytes, size);
    if (!patches_replay(txn, bytes, size, scan->head))
        return FAIL(error, -EBADMSG, "the rescue file is damaged");
    rescue_publish(&header->journal_position, scan->head);
    rescue_publish(&header->patches_committed, first);
    return 0;
}

/* A copy of the disk may lack checkpoints, though no commit. Pages would then seem outdated. */
static int skip_missed_checkpoints(struct txn *txn, struct error *error)
{
    struct checkpoint_record *record = &txn->backing->record;
    uint64_t last = txn->rescue.header->last_checkpoint;
    if (!rescue_is_labelled(&txn->rescue) || last <= record->number + 1)
        return 0;
    record->number = last;
    return checkpoint_store(txn->backing, error);
}

/* The new record also retires the doublewrite area and any other process's rescue memory. */
static int start_run(struct txn *txn, const struct pool_user *user, struct error *error)
{
    txn->backing->record.number++;
    txn->backing->record.run = txn->journal.run;
    txn->backing->record.journal_head = txn->journal.durable_position;
    /* A repair changes counts, and frees blocks, behind the witnesses and the list of damage. */
    uint64_t *tenure = &txn->backing->record.tenure;
    if (!*tenure || backing_may_repair(txn->backing)) {
        backing_draw_random(txn->backing, tenure, sizeof(*tenure));
        *tenure |= 1;
    }
    txn->backing->record.user = *user;
    rescue_announce(&txn->rescue, txn->backing->record.run);
    int result = checkpoint_store(txn->backing, error);
    if (result == 0)
        rescue_assign(&txn->rescue, &txn->backing->superblock, &txn->backing->record);
    return result;
}

static int replay(struct txn *txn, const struct pool_user *user, bool *complete,
                  struct error *error)
{
    struct journal_scan scan;
    bool continues = rescue_continues(&txn->rescue, txn->backing->record.run);
    int result = scan_journal(txn, &scan, error);
    bool is_older = result == 0 && continues && rescue_is_older(txn, &scan);
    continues &= !is_older;
    if (result == 0)
        result = require_commits(txn, &scan, continues ? rescued_position(txn, &scan) : 0, error);
    if (result < 0)
        return result;
    if (is_older)
        log_warning("pool %s: the rescue file %s is older than %s, and is not applied",
                    txn->backing->pool_name, txn->rescue_name, txn->backing->device.name);
    if (continues)
        result = replay_rescued(txn, &scan, error);
    else
        rescue_reset(&txn->rescue, scan.stream_end, scan.head);
    *complete = txn->rescue.header->serving;

    /* What a killed process wrote was readable, but need not be durable yet. */
    if (result == 0)
        result = backing_run(txn->backing, REQUEST_FLUSH, 0, 0, NULL, error);
    if (result == 0)
        result = home_writes_recover(txn, error);
    if (result == 0)
        result = staging_recover(txn, error); /* its flush covers those pages too */
    if (result < 0)
        return result;

    if (continues && (result = skip_missed_checkpoints(txn, error)) < 0)
        return result;
    /* A start that was cut short may have stored its record, which is durable only now. */
    if (continues)
        rescue_assign(&txn->rescue, &txn->backing->superblock, &txn->backing->record);
    backing_draw_random(txn->backing, &txn->journal.run, sizeof(txn->journal.run));
    journal_resume(txn, scan.head);
    result = journal_commit_now(txn, error);
    if (result < 0)
        return result;
    staging_release(txn, txn->rescue.header->blocks_staged);
    return start_run(txn, user, error);
}

static int load_root(void *context)
{
    struct txn *txn = context;
    const struct layout *layout = &txn->backing->layout;
    int result = twins_get(txn, layout->root_address, layout->root_address + 1, &txn->root_page);
    if (result)
        return result;
    txn->root = &txn->root_page->payload.root;
    return txn->root->opened_segments <= layout->segment_count ? 0 : -EBADMSG;
}

int txn_recover(struct txn *txn, const struct pool_user *user, bool *complete, struct error *error)
{
    int result = replay(txn, user, complete, error);
    if (result < 0)
        return result;
    result = op_run_now(txn, load_root, txn);
    return result < 0 ? report_unloadable(txn->backing, "root page", result, error) : 0;
}
