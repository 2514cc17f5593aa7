/* Guests and an admin who do random things to a pool at once, and hold it to a model. */
#pragma once

#include "tests/support/pool_rig.h"
#include "tests/support/sector_model.h"

#define CHURN_VOLUMES 5

/* A process exits with this when the pool breaks a promise. */
#define EXIT_PROMISE_BROKEN 3

enum volume_state {
    VOLUME_ABSENT,
    VOLUME_APPEARING,
    VOLUME_PRESENT,
    VOLUME_VANISHING,
};

struct churned_volume {
    struct churn *churn;
    char name[8];
    enum volume_state state;
    struct churned_volume *source; /* while it appears as a clone */
    struct pool_call call;
    struct guest *guest;
    struct stage *blocks;
    struct stage *sectors;
    struct list requests;
    struct sector_model model;
};

/* What the admin does besides making and deleting volumes, one thing at a time. */
struct chores {
    struct pool_scrub scrub; /* its call serves the others too */
    bool is_busy;
    uint64_t done;
};

struct churn {
    struct pool_rig *rig;
    struct random random;
    uint64_t window_stride; /* the model's sectors lie in windows this many bytes apart */
    unsigned depth;
    unsigned flush_percent;
    unsigned repeat_percent;
    bool asks_for_no_moves;
    uint32_t next_tag;

    bool frozen; /* a crash has happened, so the guests learn nothing more */
    unsigned outstanding;
    uint64_t refusals; /* for lack of space */
    struct chores chores;
    struct churned_volume volumes[CHURN_VOLUMES];
};

struct churn *churn_new(struct pool_rig *rig);
void churn_free(struct churn *churn);

/* Goes on until `frozen` is set, then waits for what is outstanding and closes the volumes. */
void churn_run(struct churn *churn);

/* Reads everything from the reopened pool, and takes it as the new truth. */
void churn_verify(struct churn *churn, enum guarantee guarantee);

_Noreturn void churn_fail(const struct churn *churn, const char *format, ...) PRINTF_LIKE(2, 3);
