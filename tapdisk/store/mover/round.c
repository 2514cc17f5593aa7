#include "tapdisk/store/mover/round.h"

#include "common/memory.h"

/* Where the longer phases end in the round's time. Paced guests stand still during the others. */
#define GATHERED 0.02
#define COPIED 0.72
#define SAVED 0.73
#define SWAPPED 0.97

void round_empty(struct round *round, struct work *work, struct victims *victims, uint32_t blocks)
{
    *round = (struct round){.work = work, .phase = ROUND_GATHERING, .victims = victims};
    moves_init(&work->moves, blocks);
}

void round_order(struct round *round, struct work *work, struct ranges *ranges, uint32_t blocks)
{
    *round = (struct round){.work = work, .phase = ROUND_GATHERING, .ranges = ranges};
    moves_init(&work->moves, blocks);
}

int round_resume(struct round *round, struct work *work, struct error *error)
{
    *round = (struct round){.work = work};
    if (work_record(work)->moves.count == 0)
        return 0;
    if (move_log_load(work)) {
        round->phase = ROUND_SWAPPING;
        swapper_begin(&round->swapper, work, 0, UINT64_MAX);
        return 0;
    }
    /* A later start might be able to read the log, after its copies have been overwritten. */
    return op_run_now(work->txn, move_log_forget, work) < 0 ? backing_refuse(work->backing, error)
                                                            : journal_commit_now(work->txn, error);
}

void round_destroy(struct round *round)
{
    copier_destroy(&round->copier);
    move_log_destroy(&round->log);
    swapper_destroy(&round->swapper);
    if (round->work)
        moves_destroy(&round->work->moves);
    *round = (struct round){0};
}

void round_cut_short(struct round *round)
{
    round->is_cut_short = true;
    round->copier.is_cut_short = true;
}

bool round_may_stop(const struct round *round)
{
    return round->copier.state != COPIER_PAUSED;
}

static int place_log(void *part)
{
    struct round *round = part;
    return round->is_cut_short ? 0 : move_log_place(&round->log, round->work);
}

static int record_log(void *part)
{
    return move_log_record(&((struct round *)part)->log);
}

static uint32_t find_key_top(struct index_follower *follower, uint64_t address)
{
    const struct moves *moves = &CONTAINER_OF(follower, struct round, follower)->work->moves;
    return moves->key_tops[moves_find(moves, address) - moves->list];
}

static int follow_moves(void *part)
{
    struct round *round = part;
    round->follower.key_top = find_key_top;
    int result = dedup_follow(round->work->dedup, &round->follower);
    return result || round->follower.progress == 1 ? result : STEP_MORE;
}

static int forget_log(void *part)
{
    struct round *round = part;
    int result = round->is_whole && round->victims ? victims_review(round->victims) : 0;
    return result ? result : move_log_forget(round->work);
}

static int await_reuse(void *part)
{
    struct round *round = part;
    struct txn *txn = round->work->txn;
    if (round->is_cut_short || reuse_position(txn) >= round->swapped_at)
        return 0;
    int result = op_admit(txn);
    return result ? result : reuse_wait(txn);
}

static void gather(struct round *round)
{
    if (round->is_cut_short)
        work_end_step(round->work, 0);
    else if (round->victims)
        victims_gather_step(round->victims);
    else
        ranges_step(round->ranges);
}

void round_step(struct round *round)
{
    struct work *work = round->work;
    switch (round->phase) {
    case ROUND_GATHERING:
        gather(round);
        break;
    case ROUND_PLACING_LOG:
        work_run(work, place_log, round);
        break;
    case ROUND_COPYING:
        copier_step(&round->copier);
        break;
    case ROUND_FLUSHING_COPIES:
    case ROUND_FLUSHING_LOG:
        work_flush(work);
        break;
    case ROUND_SAVING_LOG:
        move_log_save_step(&round->log);
        break;
    case ROUND_RECORDING:
        work_run(work, record_log, round);
        break;
    case ROUND_SWAPPING:
        swapper_step(&round->swapper);
        break;
    case ROUND_FOLLOWING:
        work_run(work, follow_moves, round);
        break;
    case ROUND_FORGETTING:
        work_run(work, forget_log, round);
        break;
    case ROUND_RIPENING:
        work_run(work, await_reuse, round);
        break;
    default:
        work_commit(work);
        break;
    }
}

static void begin_copying(struct round *round)
{
    size_t count = 1;
    uint64_t *ends = round->victims ? victims_group(round->victims, &count) : NEW(uint64_t);
    ends[count - 1] = UINT64_MAX;
    copier_begin(&round->copier, round->work,
                 round->victims ? ALLOCATE_MOVED_DATA : ALLOCATE_ORDERED_DATA, ends, count);
}

static void leave_phase(struct round *round)
{
    struct work *work = round->work;
    const struct ranges *ranges = round->ranges;
    round->phase++;
    if (round->phase <= ROUND_COPYING && (round->is_cut_short || work->moves.count == 0)) {
        round->is_whole = !round->is_cut_short;
        round->phase = ROUND_FORGETTING;
    } else if (round->phase == ROUND_COPYING) {
        begin_copying(round);
    } else if (round->phase == ROUND_FLUSHING_COPIES) {
        round->is_whole = round->copier.done_blocks == work->moves.count;
        copier_destroy(&round->copier);
    } else if (round->phase == ROUND_SWAPPING) {
        swapper_begin(&round->swapper, work, ranges ? ranges->first_stripe : 0,
                      ranges ? ranges->last_stripe : UINT64_MAX);
    } else if (round->phase == ROUND_FOLLOWING && ranges) {
        ranges_note_moved(round->ranges);
    } else if (round->phase == ROUND_RIPENING) {
        round->swapped_at = journal_durable_position(work->txn);
    }
}

int round_advance(struct round *round, int result)
{
    if (result == 0)
        leave_phase(round);
    return result < 0 ? result : round->phase == ROUND_OVER ? 0 : STEP_MORE;
}

double round_progress(const struct round *round)
{
    if (round->phase == ROUND_GATHERING)
        return round->victims ? GATHERED * work_walked(round->work, &round->victims->walk) : 0;
    if (round->phase < ROUND_COPYING)
        return GATHERED;
    if (round->phase == ROUND_COPYING)
        return GATHERED + (COPIED - GATHERED) * copier_progress(&round->copier);
    if (round->phase < ROUND_SWAPPING)
        return COPIED + (SAVED - COPIED) * round->log.next_page / (round->log.page_count + 1);
    if (round->phase == ROUND_SWAPPING)
        return SAVED + (SWAPPED - SAVED) * swapper_progress(&round->swapper);
    if (round->phase == ROUND_FOLLOWING)
        return SWAPPED + (1 - SWAPPED) * round->follower.progress;
    return 1;
}
