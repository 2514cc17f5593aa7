/*
 * Keeps one pool of a running tapdisk open, in a coroutine of its own, so that nothing that happens
 * to its devices holds up another.
 *
 *   OPENING -> SERVING -> CLOSING -> OPENING    its device was lost: as after a kill
 *   OPENING -> RESTING -> OPENING               it cannot be opened yet
 *   CLOSING or RESTING -> ENDED                 it is removed, or tapdisk stops
 *
 * A device that hangs is only waited for. Its writes could still land on top of later ones.
 */
#pragma once

#include "common/coroutine.h"
#include "common/log.h"
#include "tapdisk/host/cache_finder.h"
#include "tapdisk/host/pool_threads.h"
#include "tapdisk/image/size_watch.h"
#include "tapdisk/image/volumes.h"

/* What all of a tapdisk's pools share. */
struct pool_site {
    struct loop *loop;
    struct inventory *inventory;
    struct volumes *volumes;
    struct pool_threads *threads;
    struct size_watcher *size_watcher;
    struct host_config *config;
    bool threads_are_planned; /* no pool is opened before */
};

enum pool_phase {
    PHASE_OPENING,
    PHASE_SERVING,
    PHASE_CLOSING,
    PHASE_RESTING,
    PHASE_ENDED,
};

enum pool_fate {
    FATE_STAYS,
    FATE_REMOVED, /* only if it is not in use */
    FATE_STOPPED,
};

/* Others may read all of it. */
struct supervisor {
    struct pool_site *site;
    struct list link; /* its owner's */
    char *name;
    struct pool_config config;      /* what the pool was last opened with */
    struct pool_config next_config; /* what the file says now */
    struct named_pool *named;       /* NULL once it has been removed */
    struct hosted_pool hosted;
    struct pool_seat seat;
    bool is_surveyed;

    enum pool_phase phase;
    uint64_t phase_began;
    enum pool_fate fate;
    bool is_awaited; /* someone wants to know how its next attempt ends */
    bool has_news;
    int last_result;
    struct error cause; /* why it is not open */
    uint64_t cache_missed_at;

    bool is_lost;      /* in this attempt */
    bool is_fenced;    /* likewise */
    bool is_undrained; /* it has acknowledged writes that only its rescue file may hold */
    struct pool_lineage lineage;

    struct coroutine coroutine;
    struct cache_finder cache_finder;
    struct size_watch backing_size; /* while it is served */
    struct timer review;
    struct timer rest;
    bool trouble_was_logged;
    struct log_limit log_limit;
};

/* Returns NULL with errno set on failure. The configuration is copied. */
struct supervisor *supervisor_new(struct pool_site *site, const struct pool_config *config);

/* Only one that has ended may be freed. */
bool supervisor_has_ended(const struct supervisor *supervisor);
void supervisor_free(struct supervisor *supervisor);

/* Call it whenever the site has a new file. `config`, or NULL, is for the pool's next opening. */
void supervisor_configure(struct supervisor *supervisor, const struct pool_config *config);

/* Gives a served pool the file's `defrag` and `discard`. Returns whether either changed. */
bool supervisor_apply_upkeep(struct supervisor *supervisor);

/* The open pool now has the cache that `config` names. */
void supervisor_note_cache(struct supervisor *supervisor, const struct pool_config *config);

/* It has none, and its next opening wants none: the device may be another pool's by then. */
void supervisor_forget_cache(struct supervisor *supervisor);

void supervisor_set_fate(struct supervisor *supervisor, enum pool_fate fate);

/* If the pool is not open, tries it now. One that nobody uses may then hold anything. */
void supervisor_retry(struct supervisor *supervisor);

/* Whether the pool is on its way to being open or closed, so that waiting would tell more. */
bool supervisor_is_busy(const struct supervisor *supervisor);

/* For how many seconds its backing device, or a blocking call, has kept it waiting. */
unsigned supervisor_seconds_held_up(const struct supervisor *supervisor);
