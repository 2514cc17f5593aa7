/* The blocks that one round moves, in the order in which their copies are to lie. */
#pragma once

#include "tapdisk/store/format/format.h"

/* For each move, with its share of the hash table. */
#define MOVE_BYTES (sizeof(struct block_move) + 3 * sizeof(uint32_t))

/* In place of a copy's address. None of these is in a segment. */
enum {
    MOVE_NOT_COPIED,
    MOVE_DAMAGED,
    MOVE_UNREADABLE,
};

struct moves {
    struct block_move *list;
    uint32_t *key_tops; /* from dedup_copy_fingerprint() */
    uint32_t count;
    uint32_t capacity;
    uint32_t *slots; /* indices plus 1, by old address */
};

void moves_init(struct moves *moves, uint32_t capacity);
void moves_destroy(struct moves *moves);

struct block_move *moves_find(const struct moves *moves, uint64_t from);

/* There must be room, and no move of that block yet. */
void moves_add(struct moves *moves, struct block_move move);

static inline bool move_has_copy(const struct block_move *move)
{
    return move->to > MOVE_UNREADABLE;
}
