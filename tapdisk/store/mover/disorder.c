#include "tapdisk/store/mover/disorder.h"

/* A reader goes to a stray block, and comes back. */
#define SEEKS_PER_BREAK 2

#define NOTABLE_WASTE_PERCENT 5

static uint64_t later_waste(const struct work *work)
{
    uint64_t breaks =
        work_record(work)->disorder.later_breaks + work->catalog->breaks - work->recorded_breaks;
    return min_u64(breaks * SEEKS_PER_BREAK, txn_root(work->txn)->data_blocks) *
           work_seek_blocks(work);
}

double disorder_estimate(const struct work *work)
{
    const struct disorder *disorder = &work_record(work)->disorder;
    double stored = (double)txn_root(work->txn)->data_blocks;
    double kept =
        stored < (double)disorder->stored_blocks ? stored / (double)disorder->stored_blocks : 1;
    double waste = (double)disorder->waste * kept + (double)later_waste(work);
    return stored > 0 ? waste / (waste + stored) : 0;
}

bool disorder_needs_survey(const struct work *work)
{
    const struct disorder *disorder = &work_record(work)->disorder;
    uint64_t stored = txn_root(work->txn)->data_blocks;
    bool has_lost_much = disorder->waste > 0 && stored < disorder->stored_blocks * 3 / 4;
    return !disorder->is_known || disorder->is_unfinished || has_lost_much ||
           later_waste(work) * 100 > stored * NOTABLE_WASTE_PERCENT;
}

int disorder_record_breaks(void *part)
{
    struct work *work = part;
    uint64_t breaks = work->catalog->breaks - work->recorded_breaks;
    int result = breaks ? op_admit(work->txn) : 0;
    if (result || !breaks)
        return result;
    RECORD_SET(work, disorder.later_breaks, work_record(work)->disorder.later_breaks + breaks);
    work->recorded_breaks += breaks;
    return 0;
}
