/* What a disk's handshake, in vbd.c, shares with its holding. vbd.c has the diagram. */
#pragma once

#include "tapdisk/frontend/xen/vbd.h"

#define POLL_TIME (50 * MILLISECOND)

enum vbd_state {
    VBD_CLOSED,
    VBD_OPEN,     /* it has its `disk` */
    VBD_SERVING,  /* and its `blkif` */
    VBD_HELD,     /* the domain does not run, so its requests wait */
    VBD_DRAINING, /* the rings are gone, but the disk still has their requests */
};

struct vbd {
    struct vbd_host *host;
    struct list link;
    struct xenbus_address address;
    char *ledger_path;
    char *export_name;
    struct log_limit log_limit;
    struct ring_stats stats;
    struct xentop_counters *xentop;
    uint64_t discovered_at;

    bool busy; /* with a job or an opening */
    bool stale;
    struct timer delay;
    uint64_t second_started;
    unsigned readings;

    /* The store thread has these while `job` is out. */
    struct job job;
    int job_result;
    bool wants_layout;
    struct xenbus_watches watches;
    struct xenbus_view view;
    struct xenbus_update update;

    enum vbd_state state;
    struct disk_opening opening;
    struct disk *disk;
    char *target;
    char *domain_name;
    char *machine;
    struct blkif *blkif;
    struct blkif_layout *layout; /* of `blkif` */
    struct timer resumption;
    bool announced;        /* hotplug-status has said that this opening succeeded */
    bool frontend_went_on; /* past state 3, with these rings */
    uint64_t draining_since;
    struct task disconnected;
};

static inline struct loop *vbd_loop(const struct vbd *vbd)
{
    return vbd->host->blkif.loop;
}

static inline bool vbd_has_rings(const struct vbd *vbd)
{
    return vbd->state == VBD_SERVING || vbd->state == VBD_HELD;
}

static inline bool vbd_may_log(struct vbd *vbd)
{
    return log_limit_allows(&vbd->log_limit, loop_now(vbd_loop(vbd)));
}

/* Has its nodes read again. */
void vbd_refresh(struct vbd *vbd);
