#include "tapdisk/store/txn/background_turn.h"

#include "common/memory.h"
#include "tapdisk/store/txn/txn_state.h"

#include <stdlib.h>

/* The scheduler keeps a turn until it grants it, which may be after the work has gone ahead. */
struct ticket {
    struct turn turn;
    struct txn *txn;
    struct background_turn *owner;
    atomic_bool is_abandoned;
    bool is_granted;
};

static void return_ticket(struct ticket *ticket)
{
    scheduler_finish(ticket->txn->backing->device.scheduler, &ticket->turn);
    ticket->txn->tickets--;
    free(ticket);
}

static void use_ticket(struct turn *turn)
{
    struct ticket *ticket = CONTAINER_OF(turn, struct ticket, turn);
    ticket->is_granted = true;
    if (ticket->is_abandoned)
        return_ticket(ticket);
    else
        ticket->owner->start(ticket->owner);
}

void background_turn_wait(struct background_turn *turn, enum turn_kind kind, uint64_t address,
                          uint64_t blocks, bool is_urgent)
{
    if (is_urgent) {
        turn->start(turn);
        return;
    }
    struct ticket *ticket = turn->ticket = NEW(struct ticket);
    ticket->txn = turn->txn;
    ticket->owner = turn;
    ticket->turn = (struct turn){.kind = kind,
                                 .bytes = blocks * BLOCK_BYTES,
                                 .offset = address * BLOCK_BYTES,
                                 .granted = use_ticket,
                                 .withdrawn = &ticket->is_abandoned};
    turn->txn->tickets++;
    scheduler_wait(turn->txn->backing->device.scheduler, &ticket->turn);
}

void background_turn_hurry(struct background_turn *turn)
{
    if (!turn->ticket || turn->ticket->is_granted)
        return;
    turn->ticket->is_abandoned = true;
    turn->ticket = NULL;
    turn->start(turn);
}

void background_turn_finish(struct background_turn *turn)
{
    if (turn->ticket)
        return_ticket(turn->ticket);
    turn->ticket = NULL;
}
