/* Every volume depends on the root page and the catalog, so each of those pages is kept twice. */
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>

struct page *twins_join(struct txn *txn, struct page *page, struct page *twin)
{
    pager_pin(txn, page);
    pager_pin(txn, twin);
    page->twin = twin;
    return page;
}

/* No patch records this: until a checkpoint writes the page, each start restores it again. */
static struct page *restore(struct txn *txn, uint64_t address, const struct page *twin)
{
    struct page *page = pager_find_or_add(txn, address);
    pager_zero(txn, page, journal_open_position(txn));
    page->payload = twin->payload;
    pager_mark_restored(txn, page);
    log_warning("pool %s: restored that page from its twin", txn->backing->pool_name);
    return page;
}

int twins_get(struct txn *txn, uint64_t first, uint64_t second, struct page **joined)
{
    struct page *page;
    struct page *twin;
    pager_prefetch(txn, second);
    int result = pager_get(txn, first, &page);
    int twin_result = result == OP_BLOCKED ? result : pager_get(txn, second, &twin);
    if (twin_result == OP_BLOCKED || (result && twin_result))
        return twin_result;
    if (result)
        page = restore(txn, first, twin);
    else if (twin_result)
        twin = restore(txn, second, page);
    if (page == twin || page->pinned || twin->pinned)
        return -EBADMSG;
    *joined = twins_join(txn, page, twin);
    return 0;
}
