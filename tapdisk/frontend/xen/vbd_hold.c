#include "tapdisk/frontend/xen/vbd_hold.h"

#include <string.h>

/*
 * A guest that has stopped here may be running elsewhere, and a late write would land on top of its
 * newer ones. The requests are kept: after a failed migration the guest goes on waiting for them.
 */
void vbd_hold_if_domain_stopped(struct vbd *vbd)
{
    enum domain_state state = domain_state_of(vbd->host->domain_states, vbd->address.domain);
    bool was_held = vbd->state == VBD_HELD;
    vbd->state = state == DOMAIN_RUNNING ? VBD_SERVING : VBD_HELD;
    if (vbd->state == VBD_HELD && !was_held)
        blkif_hold(vbd->blkif);
    if (state != DOMAIN_SUSPENDED)
        return;
    /* No event tells of a resumption. */
    timer_start(vbd_loop(vbd), &vbd->resumption, POLL_TIME);
    /* Not describe(): the store thread may have the view. */
    if (!was_held && vbd_may_log(vbd))
        log_info("%s: guest %s (domain %u) is suspended, so its requests wait", vbd->target,
                 vbd->domain_name, vbd->address.domain);
}

static void follow_domain(struct vbd *vbd)
{
    bool was_held = vbd->state == VBD_HELD;
    vbd_hold_if_domain_stopped(vbd);
    if (was_held && vbd->state == VBD_SERVING)
        vbd_refresh(vbd);
}

void vbd_check_for_resumption(struct timer *timer)
{
    follow_domain(CONTAINER_OF(timer, struct vbd, resumption));
}

bool vbd_is_serving_requests(const struct vbd *vbd)
{
    return vbd->state == VBD_HELD ? blkif_is_at_disk(vbd->blkif) : !blkif_is_idle(vbd->blkif);
}

/*
 * After a reboot or a migration to this host, the guest's last domain may still have writes at the
 * disk. They must not land on top of the new domain's.
 */
bool vbd_earlier_domain_is_writing(const struct vbd *vbd)
{
    LIST_EACH (link, &vbd->host->vbds) {
        const struct vbd *other = CONTAINER_OF(link, struct vbd, link);
        if (other != vbd && other->disk && !other->disk->read_only &&
            other->address.device == vbd->address.device &&
            strcmp(other->machine, vbd->machine) == 0 &&
            (other->state == VBD_DRAINING ||
             (vbd_has_rings(other) && vbd_is_serving_requests(other))))
            return true;
    }
    return false;
}

void vbd_hold_stopped_domains(struct vbd_host *host)
{
    LIST_EACH (link, &host->vbds) {
        struct vbd *vbd = CONTAINER_OF(link, struct vbd, link);
        if (vbd_has_rings(vbd))
            follow_domain(vbd);
    }
}
