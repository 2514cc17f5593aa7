#include "tapdisk/store/txn/checkpoint_pace.h"

#include "tapdisk/sched/seek_survey.h"
#include "tapdisk/store/txn/txn_state.h"

/*
 * These make the journal settle at about four fifths full under a steady load. More of either makes
 * checkpoints rarer, but slows writers further during a sweep that gains no room.
 */
#define ROOM_PERCENT 130
#define GAINED_PERCENT 60

/* The first writes after a start need not wait for a checkpoint. */
#define START_PARTS 16

/* Of pages with few changes, which writes in order do not leave. */
#define SURVEY_FROM_PAGES 512
#define SURVEY_FROM_SEGMENTS 4

static uint64_t journal_bytes(const struct txn *txn)
{
    return txn->backing->layout.journal_blocks * JOURNAL_BLOCK_BYTES;
}

static uint64_t tail_bytes(const struct txn *txn)
{
    return txn->backing->record.journal_tail * JOURNAL_BLOCK_BYTES;
}

static void allow_half(struct txn *txn)
{
    uint64_t *allowed = &txn->checkpointer.pace.allowed_head;
    *allowed = max_u64(*allowed, tail_bytes(txn) + journal_bytes(txn) / 2);
}

static void allow_part_of_room(struct txn *txn, uint64_t part, uint64_t whole)
{
    uint64_t head = journal_head_bytes(txn);
    uint64_t room = journal_bytes(txn) - min_u64(journal_bytes(txn), head - tail_bytes(txn));
    txn->checkpointer.pace.allowed_head =
        head + room * part / whole + txn->checkpointer.pace.gained;
    allow_half(txn);
}

void checkpoint_pace_note_tail(struct txn *txn, uint64_t old_tail)
{
    uint64_t gained = tail_bytes(txn) - old_tail * JOURNAL_BLOCK_BYTES;
    txn->checkpointer.pace.gained = gained * GAINED_PERCENT / 100;
    allow_half(txn);
}

void checkpoint_pace_start(struct txn *txn)
{
    const struct pager *pager = &txn->pager;
    uint64_t memory = pager->capacity * BULKY_WEIGHT;
    uint64_t allowed = min_u64(pager->dirty_weight + memory / 32, memory * 15 / 16);
    txn->checkpointer.pace.grace = allowed - min_u64(allowed, pager->dirty_limit);
    allow_part_of_room(txn, 1, START_PARTS);
}

void checkpoint_pace_stop(struct txn *txn)
{
    txn->checkpointer.pace.allowed_head = UINT64_MAX;
}

void checkpoint_pace_note_batch(struct txn *txn)
{
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    struct checkpoint_pace *pace = &txn->checkpointer.pace;
    pace->grace -= min_u64(pace->grace, batch->cleaned_weight / 2);
    if (txn->checkpointer.goal != GOAL_NONE)
        allow_part_of_room(txn, ROOM_PERCENT * (batch->cleaned + 1),
                           100 * (txn->pager.dirty_count + batch->cleaned + 1));
    op_wake_blocked(txn);
}

static void end_survey(struct task *task)
{
    CONTAINER_OF(task, struct txn, checkpointer.pace.surveyed)->fetches--;
}

void checkpoint_pace_prepare(struct txn *txn)
{
    struct task *surveyed = &txn->checkpointer.pace.surveyed;
    const struct backing *backing = txn->backing;
    if (surveyed->run || txn->pager.dirty_count - txn->pager.bulky_count < SURVEY_FROM_PAGES ||
        backing->state != POOL_SERVING || txn->root->opened_segments < SURVEY_FROM_SEGMENTS)
        return;
    surveyed->run = end_survey;
    if (scheduler_knows_seek_bytes(backing->device.scheduler))
        return;
    uint64_t first = block_address(&backing->layout, (struct segment_offset){0, 0});
    uint64_t last =
        block_address(&backing->layout, (struct segment_offset){txn->root->opened_segments - 1, 0});
    txn->fetches++;
    seek_survey_start(backing->device.scheduler, backing->device.stage, first * BLOCK_BYTES,
                      (last - first) * BLOCK_BYTES, surveyed);
}

static bool journal_is_half_full(const struct txn *txn)
{
    return journal_head_bytes(txn) > tail_bytes(txn) + journal_bytes(txn) / 2;
}

bool checkpoint_pace_is_due(const struct txn *txn)
{
    return txn->pager.dirty_weight * 7 > txn->pager.dirty_limit * 4 || journal_is_half_full(txn);
}

bool checkpoint_is_behind(const struct txn *txn)
{
    return txn->pager.dirty_weight * 4 > txn->pager.dirty_limit * 3 || journal_is_half_full(txn);
}

bool checkpoint_pace_admits(const struct txn *txn)
{
    const struct checkpoint_pace *pace = &txn->checkpointer.pace;
    return txn->pager.dirty_weight < txn->pager.dirty_limit + pace->grace &&
           journal_head_bytes(txn) <= pace->allowed_head;
}
