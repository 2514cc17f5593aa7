#include "tapdisk/store/mover/moves.h"

#include "common/memory.h"

#include <stdlib.h>

void moves_init(struct moves *moves, uint32_t capacity)
{
    *moves = (struct moves){
        .list = allocate_zeroed(capacity + 1, sizeof(struct block_move)),
        .key_tops = allocate_zeroed(capacity + 1, sizeof(uint32_t)),
        .capacity = capacity,
        .slots = allocate_table((2 * (size_t)capacity + 1) * sizeof(uint32_t)),
    };
}

void moves_destroy(struct moves *moves)
{
    free(moves->list);
    free(moves->key_tops);
    free(moves->slots);
    *moves = (struct moves){0};
}

/* The block's slot, or else the vacant one that it would take. */
static uint32_t *slot_of(const struct moves *moves, uint64_t from)
{
    uint64_t size = 2 * (uint64_t)moves->capacity + 1;
    uint64_t slot = (from * UINT64_C(0x9e3779b97f4a7c15) >> 32) * size >> 32;
    while (moves->slots[slot] && moves->list[moves->slots[slot] - 1].from != from)
        slot = slot + 1 < size ? slot + 1 : 0;
    return &moves->slots[slot];
}

struct block_move *moves_find(const struct moves *moves, uint64_t from)
{
    uint32_t slot = moves->count ? *slot_of(moves, from) : 0;
    return slot ? &moves->list[slot - 1] : NULL;
}

void moves_add(struct moves *moves, struct block_move move)
{
    assert(moves->count < moves->capacity);
    moves->list[moves->count] = move;
    *slot_of(moves, move.from) = ++moves->count;
}
