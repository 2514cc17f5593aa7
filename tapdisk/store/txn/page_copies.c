#include "tapdisk/store/txn/page_copies.h"

#include "tapdisk/store/txn/txn_state.h"

static bool has_none(void *context, uint64_t address)
{
    (void)context;
    (void)address;
    return false;
}

static bool read_none(void *context, struct page_copy_read *read)
{
    (void)context;
    (void)read;
    return false;
}

static void ignore_read(void *context, const struct metadata_block *block, bool is_demanded)
{
    (void)context;
    (void)block;
    (void)is_demanded;
}

static void ignore_written(void *context, const struct metadata_block *block)
{
    (void)context;
    (void)block;
}

static void forget_none(void *context, uint64_t address)
{
    (void)context;
    (void)address;
}

void txn_use_copies(struct txn *txn, const struct page_copies *copies)
{
    static const struct page_copies none = {has_none,       read_none,   ignore_read,
                                            ignore_written, forget_none, NULL};
    txn->copies = copies ? *copies : none;
}
