#include "tapdisk/store/txn/patches.h"

#include "tapdisk/store/txn/txn_state.h"
#include "tapdisk/store/txn/witness.h"

#include <string.h>

#define WORD_BYTES sizeof(uint32_t)

/* Journalling a gap this short costs less than starting another patch. */
#define BRIDGED_WORDS 2

#define SQUEEZE_BITS 12

static void emit(struct txn *txn, uint64_t address, enum patch_kind kind, uint64_t first_word,
                 uint64_t word_count, const void *words)
{
    uint64_t header = address | (uint64_t)kind << PATCH_KIND_SHIFT |
                      first_word << PATCH_FIRST_WORD_SHIFT | word_count << PATCH_WORD_COUNT_SHIFT;
    journal_append(txn, header, words, word_count * WORD_BYTES);
}

static void emit_words(struct txn *txn, struct page *page)
{
    uint32_t first = page->pending_start;
    uint32_t count = page->pending_end - first;
    emit(txn, page->address, PATCH_WORDS, first, count, &page->payload.words[first]);
    pager_note_words(txn, page, first, count);
    list_remove(&page->pending_link);
}

struct page *page_create(struct txn *txn, uint64_t address)
{
    struct page *page = pager_find_or_add(txn, address);
    list_remove(&page->pending_link);
    pager_zero(txn, page, txn->journal.open_position);
    emit(txn, address, PATCH_ZERO, 0, 0, "");
    witness_note_change(txn, page);
    return page;
}

static void emit_drop(struct txn *txn, uint64_t address)
{
    const struct dirt *dirt = pager_find_dirt(txn, address);
    if (dirt) {
        txn->pager.dropped_since = min_u64(txn->pager.dropped_since, dirt->since);
        txn->pager.dropped_until = txn->journal.open_position;
    }
    txn->copies.forget(txn->copies.context, address);
    emit(txn, address, PATCH_DROP, 0, 0, "");
}

static void forget(struct txn *txn, uint64_t address)
{
    if (pager_find(txn, address) || pager_find_dirt(txn, address))
        pager_remove(txn, pager_find_or_add(txn, address));
}

void page_drop(struct txn *txn, uint64_t address)
{
    emit_drop(txn, address);
    forget(txn, address);
}

void page_journal_whole(struct txn *txn, struct page *page)
{
    union payload contents = page->payload;
    page_create(txn, page->address);
    page->payload = contents;
    page->pending_start = 0;
    page->pending_end = PAYLOAD_WORDS;
    while (page->pending_end > 1 && contents.words[page->pending_end - 1] == 0)
        page->pending_end--;
    emit_words(txn, page);
}

/* A checkpoint that has copied the page still writes the old block, and has pinned that. */
void page_relocate(struct txn *txn, struct page *page, uint64_t address)
{
    assert(txn->ops.current && page->complete && address != page->address);
    forget(txn, address);
    emit_drop(txn, page->address);
    pager_mark_clean(txn, page);
    pager_readdress(txn, page, address);
    page->being_written = false;
    page->last_spell = (struct dirty_spell){0};
    page_journal_whole(txn, page);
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
    if (!page->dirt.is_witnessed)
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

void page_write_unread(struct txn *txn, uint64_t address, size_t offset, const void *bytes,
                       size_t size)
{
    assert(txn->ops.current && offset + size <= PAYLOAD_BYTES);
    size_t first = offset / WORD_BYTES;
    size_t count = size / WORD_BYTES;
    pager_write_words(txn, address, first, count, bytes, txn->journal.open_position);
    emit(txn, address, PATCH_WORDS, first, count, bytes);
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

        if (kind == PATCH_WORDS)
            pager_write_words(txn, address, first, count, bytes + offset, position);
        else if (kind == PATCH_ZERO)
            pager_zero(txn, pager_find_or_add(txn, address), position);
        else
            forget(txn, address);
        offset += count * WORD_BYTES;
    }
    pager_trim(txn);
    return true;
}

static size_t patch_bytes(uint64_t header)
{
    return sizeof(header) + (header >> PATCH_WORD_COUNT_SHIFT & PATCH_WORD_MASK) * WORD_BYTES;
}

static uint64_t header_at(const uint8_t *bytes, size_t offset)
{
    uint64_t header;
    memcpy(&header, bytes + offset, sizeof(header));
    return header;
}

/* Equal headers mean the same words of the same page. A patch without an address is struck out. */
size_t patches_squeeze(uint8_t *bytes, size_t size)
{
    uint32_t latest[1 << SQUEEZE_BITS] = {0};
    for (size_t offset = 0; offset < size; offset += patch_bytes(header_at(bytes, offset))) {
        uint64_t header = header_at(bytes, offset);
        uint32_t *earlier = &latest[page_bucket(header, SQUEEZE_BITS)];
        if (*earlier < offset && header_at(bytes, *earlier) == header &&
            (header >> PATCH_KIND_SHIFT & PATCH_KIND_MASK) == PATCH_WORDS) {
            header &= ~ADDRESS_MASK;
            memcpy(bytes + *earlier, &header, sizeof(header));
        }
        *earlier = (uint32_t)offset;
    }
    size_t kept = 0;
    for (size_t offset = 0, length; offset < size; offset += length) {
        length = patch_bytes(header_at(bytes, offset));
        if (header_at(bytes, offset) & ADDRESS_MASK) {
            memmove(bytes + kept, bytes + offset, length);
            kept += length;
        }
    }
    return kept;
}
