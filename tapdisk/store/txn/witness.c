#include "tapdisk/store/txn/witness.h"

#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <string.h>

/* Never 0, which a blank slot holds. */
static uint32_t history_key(const struct txn *txn)
{
    uint32_t key;
    memcpy(&key, txn->backing->superblock.pool_id, sizeof(key));
    return key | 1;
}

void witness_write(struct txn *txn, struct segment_offset place, size_t offset, const void *bytes,
                   size_t size)
{
    page_write_unread(txn, summary_page_address(&txn->backing->layout, place),
                      place.index % PAGE_FINGERPRINTS * sizeof(struct witness) + offset, bytes,
                      size);
}

int witness_read(struct txn *txn, struct segment_offset place, struct witness *witness)
{
    struct page *summary;
    int result = pager_get(txn, summary_page_address(&txn->backing->layout, place), &summary);
    *witness =
        result ? (struct witness){0} : summary->payload.witnesses[place.index % PAGE_FINGERPRINTS];
    return result == OP_BLOCKED ? result : 0;
}

void witness_note_change(struct txn *txn, struct page *page)
{
    struct segment_offset place;
    page->dirt.is_witnessed = true;
    if (!find_segment_offset(&txn->backing->layout, page->address, &place))
        return;
    struct dirty_spell spell = {(uint32_t)txn->journal.open_position,
                                (uint32_t)checkpoint_next_number(txn)};
    struct page_history history = {history_key(txn), {spell, page->last_spell}};
    page->last_spell = spell;
    witness_write(txn, place, offsetof(struct witness, history), &history, sizeof(history));
}

bool summary_has_witness(const struct txn *txn, const union payload *summary)
{
    for (size_t i = 0; i < PAGE_FINGERPRINTS; i++)
        if (summary->witnesses[i].history.key == history_key(txn))
            return true;
    return false;
}

void witness_prefetch(struct txn *txn, uint64_t address)
{
    struct segment_offset place;
    if (find_segment_offset(&txn->backing->layout, address, &place))
        pager_prefetch(txn, summary_page_address(&txn->backing->layout, place));
}

static bool precedes(uint32_t earlier, uint32_t later)
{
    return (int32_t)(earlier - later) < 0;
}

/* A spell that recovery has replayed from its start needs nothing of the home block. */
static uint32_t needed_checkpoint(const struct page *page, const struct page_history *history)
{
    for (size_t i = 0; i < ARRAY_SIZE(history->spells); i++)
        if (!page->dirty || precedes(history->spells[i].position, (uint32_t)page->dirt.since))
            return history->spells[i].checkpoint;
    return 0;
}

int witness_check_home(struct txn *txn, struct page *page, uint64_t checkpoint)
{
    uint64_t copy = page->address - txn->backing->layout.root_address;
    if (copy < ROOT_COPIES)
        return checkpoint < txn->backing->record.root_checkpoints[copy] ? -ESTALE : 0;
    struct segment_offset place;
    struct witness witness;
    if (!find_segment_offset(&txn->backing->layout, page->address, &place))
        return 0;
    int result = witness_read(txn, place, &witness);
    if (result || witness.history.key != history_key(txn))
        return result;
    page->last_spell = witness.history.spells[0];
    uint32_t needed = needed_checkpoint(page, &witness.history);
    return needed && precedes((uint32_t)checkpoint, needed) ? -ESTALE : 0;
}
