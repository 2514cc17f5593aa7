#include "tapdisk/store/txn/patches.h"

#include "common/memory.h"
#include "tapdisk/store/txn/txn_state.h"
#include "tapdisk/store/txn/witness.h"

#include <string.h>

#define WORD_BYTES sizeof(uint32_t)

/* Journalling a gap this short costs less than starting another patch. */
#define BRIDGED_WORDS 2

static void emit_header(struct txn *txn, uint64_t address, enum patch_kind kind,
                        uint64_t first_word, uint64_t word_count)
{
    uint64_t header = address | (uint64_t)kind << PATCH_KIND_SHIFT |
                      first_word << PATCH_FIRST_WORD_SHIFT | word_count << PATCH_WORD_COUNT_SHIFT;
    journal_append(txn, &header, sizeof(header));
}

static void emit_words(struct txn *txn, struct page *page)
{
    uint32_t count = page->pending_end - page->pending_start;
    emit_header(txn, page->address, PATCH_WORDS, page->pending_start, count);
    journal_append(txn, &page->payload.words[page->pending_start], count * WORD_BYTES);
    list_remove(&page->pending_link);
}

struct page *page_create(struct txn *txn, uint64_t address)
{
    struct page *page = pager_find_or_add(txn, address);
    list_remove(&page->pending_link);
    pager_zero(txn, page);
    pager_mark_dirty(txn, page, txn->journal.open_position);
    emit_header(txn, address, PATCH_ZERO, 0, 0);
    witness_note_change(txn, page);
    return page;
}

static void emit_drop(struct txn *txn, uint64_t address, const struct page *page)
{
    if (page && page->dirty)
        txn->pager.dropped_since = min_u64(txn->pager.dropped_since, page->dirtied_at);
    txn->copies.forget(txn->copies.context, address);
    emit_header(txn, address, PATCH_DROP, 0, 0);
}

void page_drop(struct txn *txn, uint64_t address)
{
    struct page *page = pager_find(txn, address);
    emit_drop(txn, address, page);
    if (page)
        pager_remove(txn, page);
}

/* A checkpoint that has copied the page still writes the old block, and has pinned that. */
void page_relocate(struct txn *txn, struct page *page, uint64_t address)
{
    assert(txn->ops.current && page->complete && address != page->address);
    struct page *stale = pager_find(txn, address);
    if (stale)
        pager_remove(txn, stale);
    emit_drop(txn, page->address, page);
    pager_mark_clean(txn, page);
    pager_readdress(txn, page, address);
    page->being_written = false;
    page->last_spell = (struct dirty_spell){0};

    union payload contents = page->payload;
    page_create(txn, address);
    page->payload = contents;
    page->pending_start = 0;
    page->pending_end = PAYLOAD_WORDS;
    while (page->pending_end > 1 && contents.words[page->pending_end - 1] == 0)
        page->pending_end--;
    emit_words(txn, page);
}

void page_changed(struct txn *txn, struct page *page, const void *first, size_t size)
{
    size_t offset = (size_t)((const uint8_t *)first - page->payload.bytes);
    assert(txn->ops.current && page->complete);
    assert(offset + size <= PAYLOAD_BYTES && (offset | size) % WORD_BYTES == 0);
    uint32_t start = (uint32_t)(offset / WORD_BYTES);
    uint32_t end = start + (uint32_t)(size / WORD_BYTES);
    pager_mark_dirty(txn, page, txn->journal.open_position);
    txn->pager.pending_bytes += sizeof(uint64_t) + size;
    if (!page->is_witnessed)
        witness_note_change(txn, page);
    if (page->twin)
        page_changed(txn, page->twin, memcpy(page->twin->payload.bytes + offset, first, size),
                     size);

    if (list_is_linked(&page->pending_link)) {
        if (start <= page->pending_end + BRIDGED_WORDS &&
            page->pending_start <= end + BRIDGED_WORDS) {
            page->pending_start = (uint32_t)min_u64(page->pending_start, start);
            page->pending_end = (uint32_t)max_u64(page->pending_end, end);
            return;
        }
        emit_words(txn, page);
    }
    page->pending_start = start;
    page->pending_end = end;
    list_append(&txn->pager.pending, &page->pending_link);
}

void patches_emit_pending(struct txn *txn)
{
    LIST_EACH (link, &txn->pager.pending)
        emit_words(txn, CONTAINER_OF(link, struct page, pending_link));
    txn->pager.pending_bytes = 0;
}

static void replay_words(struct page *page, const uint8_t *bytes, size_t first, size_t count)
{
    memcpy(&page->payload.words[first], bytes, count * WORD_BYTES);
    if (page->complete)
        return;
    if (!page->known_words)
        page->known_words = allocate_zeroed(divide_up(PAYLOAD_WORDS, 64), sizeof(uint64_t));
    for (size_t i = first; i < first + count; i++)
        page->known_words[i / 64] |= UINT64_C(1) << (i % 64);
}

void page_write_unread(struct txn *txn, uint64_t address, size_t offset, const void *bytes,
                       size_t size)
{
    assert(txn->ops.current && offset + size <= PAYLOAD_BYTES);
    struct page *page = pager_find_or_add(txn, address);
    pager_mark_dirty(txn, page, txn->journal.open_position);
    replay_words(page, bytes, offset / WORD_BYTES, size / WORD_BYTES);
    emit_header(txn, address, PATCH_WORDS, offset / WORD_BYTES, size / WORD_BYTES);
    journal_append(txn, bytes, size);
}

bool patches_replay(struct txn *txn, const uint8_t *bytes, size_t size, uint64_t position)
{
    uint64_t end_address = layout_device_bytes(&txn->backing->layout) / BLOCK_BYTES;
    for (size_t offset = 0; offset < size;) {
        uint64_t header;
        if (size - offset < sizeof(header))
            return false;
        memcpy(&header, bytes + offset, sizeof(header));
        offset += sizeof(header);
        uint64_t address = header & ADDRESS_MASK;
        uint64_t kind = header >> PATCH_KIND_SHIFT & PATCH_KIND_MASK;
        size_t first = header >> PATCH_FIRST_WORD_SHIFT & PATCH_WORD_MASK;
        size_t count = header >> PATCH_WORD_COUNT_SHIFT & PATCH_WORD_MASK;
        if (address < txn->backing->layout.root_address || address >= end_address ||
            kind > PATCH_DROP || first + count > PAYLOAD_WORDS ||
            count * WORD_BYTES > size - offset)
            return false;

        struct page *page = pager_find_or_add(txn, address);
        pager_mark_dirty(txn, page, position);
        if (kind == PATCH_WORDS)
            replay_words(page, bytes + offset, first, count);
        else if (kind == PATCH_ZERO)
            pager_zero(txn, page);
        else
            pager_remove(txn, page);
        offset += count * WORD_BYTES;
    }
    return true;
}
