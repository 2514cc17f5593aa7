/* For the files of this folder alone. Each part belongs to the file of its name. */
#pragma once

#include "tapdisk/store/txn/checkpoint.h"
#include "tapdisk/store/txn/journal.h"
#include "tapdisk/store/txn/pager.h"
#include "tapdisk/store/txn/patches.h"
#include "tapdisk/store/txn/rescue_rings.h"
#include "tapdisk/store/txn/staging.h"
#include "tapdisk/store/txn/txn.h"

struct metadata_ops {
    struct metadata_op *current;
    unsigned updates; /* of the current run */
    struct list room_waiters;

    struct metadata_op *wide_holder;
    bool wide_claimed;
    struct list wide_waiters;
};

struct reuse_pins {
    struct list pins; /* oldest first */
    bool are_awaited;
};

struct txn {
    struct backing *backing;
    struct loop *loop;
    struct txn_listener listener; /* zeroed until the layers above are there */
    const char *rescue_name;
    struct page *root_page;
    struct root_page *root;

    struct rescue_rings rescue;
    struct staging staging;
    struct journal journal;
    struct metadata_ops ops;
    struct pager pager;
    struct checkpointer checkpointer;
    struct reuse_pins reuse;
    struct page_copies copies;
    uint64_t tickets; /* of background_turn.c, that the scheduler has */
    uint64_t fetches; /* and surveys */
};

void metadata_ops_init(struct txn *txn);
