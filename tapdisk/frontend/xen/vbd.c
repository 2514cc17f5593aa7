/*
 * A disk does one thing at a time: read its nodes, take the one step that they call for, and read
 * them again. Events only say that a reading is due, so none can be missed or pile up, and a new
 * process needs no memory of the old one's steps.
 *
 *   toolstack or guest                        this backend
 *   a new vbd3 node (state 1)                 offers its features; state 2, so that a script runs
 *   block-tapdisk names a target              opens it; hotplug-status = connected or error
 *   block-tap names a minor                   opens it
 *   frontend 3 or 4, from 2, 5 or 6           maps the rings; state 4
 *   frontend 3 or 4 with new rings, from 4    disconnects; state 2
 *   state 4 found at start-up                 opens the target and resumes the rings
 *   frontend 5, or online = 0                 state 5; still serving
 *   frontend 6 or gone                        disconnects; state 6; if offline, closes the target
 *   frontend 1, as Windows does after 6       disconnects; state 2
 *   the domain is suspended or has ended      starts no more of its requests, unless it runs again
 *   nodes removed                             releases everything
 *
 * That takes a disk through these states:
 *
 *   CLOSED <--> OPEN --maps the rings--> SERVING <--the domain stops, or runs again--> HELD
 *                ^                          |                                            |
 *                '---its requests have ended---- DRAINING <--lets go of the rings--------'
 */
#include "tapdisk/frontend/xen/vbd.h"

#include "common/memory.h"
#include "tapdisk/frontend/xen/offer.h"
#include "tapdisk/frontend/xen/vbd_hold.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define RETRY_TIME SECOND

/* The toolstack waits ten seconds for each of states 2 and 6. */
#define KERNEL_PATIENCE (2 * SECOND)
#define DRAIN_PATIENCE (5 * SECOND)

/* A handshake takes about twenty. More is a guest flooding xenstore. */
#define READINGS_PER_SECOND 50

static void advance(struct vbd *vbd);

static char *describe(const struct vbd *vbd)
{
    return format_string("%s of %s (domain %u)", vbd->view.device_name, vbd->view.domain_name,
                         vbd->address.domain);
}

static void report(struct vbd *vbd, const char *problem)
{
    AUTO_FREE char *name = describe(vbd);
    if (vbd_may_log(vbd))
        log_error("%s: %s", name, problem);
}

void vbd_refresh(struct vbd *vbd)
{
    vbd->stale = true;
    advance(vbd);
}

static void end_step(struct vbd *vbd)
{
    vbd->busy = false;
    vbd_refresh(vbd);
}

static void read_again_in(struct vbd *vbd, uint64_t delay)
{
    timer_start(vbd_loop(vbd), &vbd->delay, delay);
    vbd->stale = true;
}

static void retry_later(struct vbd *vbd)
{
    read_again_in(vbd, RETRY_TIME);
    end_step(vbd);
}

static void submit_job(struct vbd *vbd, void (*work)(struct job *), void (*done)(struct job *))
{
    vbd->busy = true;
    vbd->job = (struct job){.work = work, .done = done};
    workers_submit(vbd->host->store_thread, &vbd->job);
}

static bool job_failed(struct vbd *vbd)
{
    if (vbd->job_result == 0)
        return false;
    if (vbd_may_log(vbd))
        log_error("xenstore: %s: %s", vbd->address.path, strerror(-vbd->job_result));
    retry_later(vbd);
    return true;
}

static void write_nodes(struct job *job)
{
    struct vbd *vbd = CONTAINER_OF(job, struct vbd, job);
    vbd->job_result = xenbus_write(vbd->host->store, &vbd->address, &vbd->update);
}

static void nodes_written(struct job *job)
{
    struct vbd *vbd = CONTAINER_OF(job, struct vbd, job);
    if (!job_failed(vbd))
        end_step(vbd);
}

static void send_update(struct vbd *vbd)
{
    vbd->update.if_state = vbd->view.state;
    submit_job(vbd, write_nodes, nodes_written);
}

static void switch_state(struct vbd *vbd, enum xenbus_state state)
{
    if (vbd->view.state == state)
        return;
    xenbus_update_add(&vbd->update, "state", "%d", state);
    send_update(vbd);
}

/* xentop finds disks in sysfs, and the kernel lists only a node that it has seen in state 1. */
static void begin_handshake(struct vbd *vbd)
{
    AUTO_FREE char *listing = format_string("/sys/bus/xen-backend/devices/vbd3-%u-%" PRIu32,
                                            vbd->address.domain, vbd->address.device);
    if (access(listing, F_OK) < 0 &&
        loop_now(vbd_loop(vbd)) - vbd->discovered_at < KERNEL_PATIENCE) {
        read_again_in(vbd, POLL_TIME);
        return;
    }
    offer_features(&vbd->update, &vbd->view);
    switch_state(vbd, XENBUS_INIT_WAIT);
}

static void refuse_target(struct vbd *vbd, const struct error *error)
{
    xenbus_update_add(&vbd->update, "hotplug-error", "%s", error->message);
    xenbus_update_add(&vbd->update, "hotplug-status", "error");
    send_update(vbd);
}

static void announce_target(struct vbd *vbd)
{
    struct error error;
    if (offer_check(&vbd->view, vbd->disk, &error) < 0) {
        report(vbd, error.message);
        refuse_target(vbd, &error);
        return;
    }
    offer_features(&vbd->update, &vbd->view);
    xenbus_update_add(&vbd->update, "hotplug-status", "connected");
    send_update(vbd);
}

static void announce_pid(struct vbd *vbd)
{
    xenbus_update_add(&vbd->update, "kthread-pid", "%d", getpid());
    send_update(vbd);
}

/* Writing state 4 again is what makes a connected guest read a new size. */
static void announce_size(struct vbd *vbd)
{
    offer_disk(&vbd->update, &vbd->view, vbd->disk);
    xenbus_update_add(&vbd->update, "state", "%d", XENBUS_CONNECTED);
    send_update(vbd);
}

static void note_resize(struct disk *disk)
{
    vbd_refresh(disk->owner);
}

static bool describe_ring(struct disk *disk, struct ring_stats *stats)
{
    const struct vbd *vbd = disk->owner;
    *stats = vbd->stats;
    return vbd_has_rings(vbd);
}

static void target_opened(struct disk_opening *opening)
{
    struct vbd *vbd = CONTAINER_OF(opening, struct vbd, opening);
    if (opening->disk) {
        vbd->state = VBD_OPEN;
        vbd->disk = opening->disk;
        vbd->disk->owner = vbd;
        vbd->disk->resized = note_resize;
        vbd->disk->describe_ring = describe_ring;
        vbd->target = copy_string(vbd->view.target);
        vbd->machine = copy_string(vbd->view.machine);
        vbd->domain_name = copy_string(vbd->view.domain_name);
        end_step(vbd);
        return;
    }
    report(vbd, opening->error.message);
    if (vbd->view.hotplug == HOTPLUG_CONNECTED) {
        /* A running guest can outwait a missing pool, but never recovers from a closed disk. */
        retry_later(vbd);
        return;
    }
    refuse_target(vbd, &opening->error);
}

static void open_target(struct vbd *vbd)
{
    vbd->busy = true;
    vbd->opening = (struct disk_opening){
        .target = vbd->view.target,
        .read_only = vbd->view.read_only,
        .export_name = vbd->export_name,
        .domain_name = vbd->view.domain_name,
        .machine = vbd->view.machine,
        .done = target_opened,
    };
    disk_open(vbd->host->disks, &vbd->opening);
}

static void close_target(struct vbd *vbd)
{
    if (vbd->disk)
        disk_close(vbd->disk);
    free(vbd->target);
    free(vbd->domain_name);
    free(vbd->machine);
    vbd->state = VBD_CLOSED;
    vbd->disk = NULL;
    vbd->target = vbd->domain_name = vbd->machine = NULL;
    vbd->announced = false;
}

/* `outcome` is for the log. A failure is left in the view's `layout_error`. */
static bool map_rings(struct vbd *vbd, const char *outcome)
{
    if (vbd->address.is_tap && !vbd->xentop && vbd->host->xentop_directory)
        vbd->xentop =
            xentop_open(vbd->host->xentop_directory, vbd->address.domain, vbd->address.device);
    AUTO_FREE char *name = describe(vbd);
    const struct blkif_layout *layout = vbd->view.layout;
    struct blkif_settings settings = {
        .name = name,
        .disk = vbd->disk,
        .domain = vbd->address.domain,
        .layout = layout,
        .allows_discard = vbd->view.allows_discard,
        .ledger_path = vbd->ledger_path,
        /* In any other state the rings may have been used, and their old requests must not run. */
        .resumes = vbd->view.state != XENBUS_INIT_WAIT,
        .log_limit = &vbd->log_limit,
        .stats = &vbd->stats,
        .xentop = vbd->xentop,
    };
    struct error *error = &vbd->view.layout_error;
    if (!layout || blkif_connect(&vbd->host->blkif, &settings, &vbd->blkif, error) < 0) {
        unlink(vbd->ledger_path);
        return false;
    }
    if (vbd_may_log(vbd))
        log_info("%s: %s %s; queues: %u, pages in each: %u", name, outcome, vbd->target,
                 layout->queue_count, 1U << layout->ring_order);
    vbd->layout = vbd->view.layout;
    vbd->view.layout = NULL;
    vbd->frontend_went_on = false;
    vbd->state = VBD_SERVING;
    return true;
}

static void refuse_rings(struct vbd *vbd)
{
    report(vbd, vbd->view.layout_error.message);
    switch_state(vbd, XENBUS_CLOSING);
}

/* A disk that is closing has been refused already. */
static void connect_rings(struct vbd *vbd)
{
    if (map_rings(vbd, "connected to"))
        announce_size(vbd);
    else if (vbd->view.state != XENBUS_CLOSING)
        refuse_rings(vbd);
}

static void resume_rings(struct vbd *vbd)
{
    if (map_rings(vbd, "resumed"))
        vbd->stale = true;
    else
        refuse_rings(vbd);
}

static void rings_released(struct task *task)
{
    struct vbd *vbd = CONTAINER_OF(task, struct vbd, disconnected);
    vbd->state = VBD_OPEN;
    timer_stop(vbd_loop(vbd), &vbd->delay);
    vbd_refresh(vbd);
}

static void release_rings(struct vbd *vbd, void (*release)(struct blkif *, struct task *))
{
    release(vbd->blkif, &vbd->disconnected);
    vbd->blkif = NULL;
    free(vbd->layout);
    vbd->layout = NULL;
    timer_stop(vbd_loop(vbd), &vbd->resumption);
    vbd->state = VBD_DRAINING;
    vbd->draining_since = loop_now(vbd_loop(vbd));
}

/* A paused minor keeps its requests until the remove script runs, and that waits for state 6. */
static void step_draining(struct vbd *vbd)
{
    if (loop_now(vbd_loop(vbd)) - vbd->draining_since < DRAIN_PATIENCE)
        read_again_in(vbd, RETRY_TIME);
    else if (vbd->view.claimed && !vbd->view.online)
        switch_state(vbd, XENBUS_CLOSED);
}

static bool frontend_has_rings(const struct xenbus_view *view)
{
    return view->frontend_state >= XENBUS_INITIALISED && view->frontend_state <= XENBUS_CLOSING;
}

/* The nodes may have been removed and made again for another disk between two readings. */
static bool target_is_outdated(const struct vbd *vbd)
{
    const struct xenbus_view *view = &vbd->view;
    return !view->claimed || view->hotplug == HOTPLUG_FAILED ||
           strcmp(view->target, vbd->target) != 0 ||
           (vbd->announced && view->hotplug == HOTPLUG_PENDING);
}

/* GRUB goes through 6 and 1 to 3 without waiting, so a reading may see none but the last. */
static bool frontend_began_anew(const struct vbd *vbd)
{
    const struct xenbus_view *view = &vbd->view;
    if (!view->online || view->frontend_state == XENBUS_CLOSING || !view->layout)
        return false;
    return (view->frontend_state == XENBUS_INITIALISED && vbd->frontend_went_on) ||
           !xenbus_layouts_match(view->layout, vbd->layout);
}

static void drop_rings(struct vbd *vbd)
{
    unlink(vbd->ledger_path);
    release_rings(vbd, blkif_disconnect);
}

static void step_connected(struct vbd *vbd)
{
    const struct xenbus_view *view = &vbd->view;
    vbd_hold_if_domain_stopped(vbd);
    /* On a detach Linux closes with requests in flight, and would wait for them for ever. */
    if (view->frontend_state == XENBUS_CLOSED && view->state == XENBUS_CLOSING &&
        vbd_is_serving_requests(vbd)) {
        read_again_in(vbd, POLL_TIME);
        return;
    }
    if (target_is_outdated(vbd) || !frontend_has_rings(view) || view->state == XENBUS_CLOSED) {
        drop_rings(vbd);
        step_draining(vbd);
        return;
    }
    if (frontend_began_anew(vbd)) {
        drop_rings(vbd);
        switch_state(vbd, XENBUS_INIT_WAIT);
        return;
    }
    vbd->frontend_went_on |= view->frontend_state > XENBUS_INITIALISED;
    /* Only from state 4 on would the next process resume the rings and not start them afresh. */
    if (view->state >= XENBUS_CONNECTED && vbd->state == VBD_SERVING)
        blkif_start(vbd->blkif);
    if (!view->online || view->frontend_state == XENBUS_CLOSING || view->state == XENBUS_CLOSING)
        switch_state(vbd, XENBUS_CLOSING);
    else if (view->state != XENBUS_CONNECTED || view->sectors != vbd->disk->size / SECTOR_BYTES)
        announce_size(vbd);
    else if (vbd->xentop && view->serving_pid != (uint64_t)getpid())
        announce_pid(vbd);
}

static void follow_frontend(struct vbd *vbd)
{
    switch (vbd->view.frontend_state) {
    case XENBUS_INITIALISING:
    case XENBUS_INIT_WAIT:
        switch_state(vbd, XENBUS_INIT_WAIT);
        break;
    case XENBUS_INITIALISED:
    case XENBUS_CONNECTED:
        if (vbd_earlier_domain_is_writing(vbd))
            read_again_in(vbd, POLL_TIME);
        else
            connect_rings(vbd);
        break;
    case XENBUS_CLOSING:
        switch_state(vbd, XENBUS_CLOSING);
        break;
    default:
        switch_state(vbd, XENBUS_CLOSED);
    }
}

static void step_unconnected(struct vbd *vbd)
{
    const struct xenbus_view *view = &vbd->view;
    bool resumes = view->hotplug == HOTPLUG_CONNECTED && frontend_has_rings(view) &&
                   (view->state == XENBUS_CONNECTED ||
                    (view->state == XENBUS_CLOSING && access(vbd->ledger_path, F_OK) == 0));
    if (!resumes)
        unlink(vbd->ledger_path);
    if (vbd->state == VBD_OPEN && target_is_outdated(vbd))
        close_target(vbd);

    if (!view->online && !resumes) {
        close_target(vbd);
        switch_state(vbd, XENBUS_CLOSED);
    } else if (view->state == XENBUS_INITIALISING) {
        begin_handshake(vbd);
    } else if (view->hotplug == HOTPLUG_FAILED || !*view->target) {
        return; /* it is the toolstack's turn */
    } else if (vbd->state == VBD_CLOSED) {
        open_target(vbd);
    } else if (view->hotplug == HOTPLUG_PENDING) {
        announce_target(vbd);
    } else if (resumes) {
        resume_rings(vbd);
    } else {
        follow_frontend(vbd);
    }
}

static void follow_name(struct vbd *vbd)
{
    const char *name = vbd->view.domain_name;
    if (!vbd->disk || !vbd->view.claimed || !*name || strcmp(name, vbd->domain_name) == 0)
        return;
    free(vbd->domain_name);
    vbd->domain_name = copy_string(name);
    disk_rename_domain(vbd->disk, name);
}

static void vbd_free(struct vbd *vbd)
{
    close_target(vbd);
    timer_stop(vbd_loop(vbd), &vbd->delay);
    list_remove(&vbd->link);
    xenbus_view_clear(&vbd->view);
    xenbus_watches_clear(&vbd->watches);
    if (vbd->xentop)
        xentop_close(vbd->xentop);
    free(vbd->export_name);
    free(vbd->ledger_path);
    free(vbd);
}

static void forget(struct vbd *vbd)
{
    unlink(vbd->ledger_path);
    if (vbd->address.is_tap && vbd->host->xentop_directory)
        xentop_remove(vbd->host->xentop_directory, vbd->address.domain, vbd->address.device);
    vbd_free(vbd);
}

static void read_nodes(struct job *job)
{
    struct vbd *vbd = CONTAINER_OF(job, struct vbd, job);
    vbd->job_result = xenbus_read(vbd->host->store, &vbd->address, vbd->host->run_directory,
                                  vbd->wants_layout, &vbd->watches, &vbd->view);
}

static void nodes_read(struct job *job)
{
    struct vbd *vbd = CONTAINER_OF(job, struct vbd, job);
    if (job_failed(vbd))
        return;
    vbd->busy = false;
    if (vbd->disk && vbd->view.hotplug == HOTPLUG_CONNECTED)
        vbd->announced = true;
    follow_name(vbd);

    if (vbd->state == VBD_DRAINING) {
        step_draining(vbd);
    } else if (vbd_has_rings(vbd)) {
        step_connected(vbd);
    } else if (vbd->view.claimed) {
        step_unconnected(vbd);
    } else if (!vbd->stale) {
        forget(vbd);
        return;
    }
    advance(vbd);
}

static void start_reading(struct vbd *vbd)
{
    uint64_t now = loop_now(vbd_loop(vbd));
    if (now - vbd->second_started >= SECOND) {
        vbd->second_started = now;
        vbd->readings = 0;
    }
    if (++vbd->readings > READINGS_PER_SECOND) {
        timer_start(vbd_loop(vbd), &vbd->delay, vbd->second_started + SECOND - now);
        return;
    }
    vbd->stale = false;
    vbd->wants_layout = vbd->disk != NULL;
    submit_job(vbd, read_nodes, nodes_read);
}

/* May free the disk when the host is stopping. */
static void advance(struct vbd *vbd)
{
    if (vbd->busy)
        return;
    if (!vbd->host->blkif.stopping) {
        if (vbd->stale && !timer_is_running(&vbd->delay))
            start_reading(vbd);
    } else if (vbd_has_rings(vbd)) {
        release_rings(vbd, blkif_suspend);
    } else if (vbd->state != VBD_DRAINING) {
        vbd_free(vbd);
    }
}

static void end_delay(struct timer *timer)
{
    advance(CONTAINER_OF(timer, struct vbd, delay));
}

void vbd_discover(struct vbd_host *host, const struct xenbus_address *address)
{
    LIST_EACH (link, &host->vbds) {
        struct vbd *known = CONTAINER_OF(link, struct vbd, link);
        if (strcmp(known->address.path, address->path) == 0) {
            vbd_refresh(known);
            return;
        }
    }
    struct vbd *vbd = NEW(struct vbd);
    vbd->host = host;
    vbd->address = *address;
    vbd->ledger_path = format_string("%s/%s", host->ledger_directory, address->path);
    for (char *at = vbd->ledger_path + strlen(host->ledger_directory) + 1; *at; at++)
        if (*at == '/')
            *at = '-';
    vbd->export_name = format_string("vbd-%u-%" PRIu32, address->domain, address->device);
    vbd->stats = (struct ring_stats){.domain = address->domain, .device = address->device};
    vbd->discovered_at = loop_now(host->blkif.loop);
    vbd->delay.fire = end_delay;
    vbd->resumption.fire = vbd_check_for_resumption;
    vbd->disconnected.run = rings_released;
    list_append(&host->vbds, &vbd->link);
    vbd_refresh(vbd);
}

void vbd_refresh_under(struct vbd_host *host, const char *path)
{
    size_t length = strlen(path);
    LIST_EACH (link, &host->vbds) {
        struct vbd *vbd = CONTAINER_OF(link, struct vbd, link);
        const char *own = vbd->address.path;
        if (strncmp(own, path, length) == 0 && (own[length] == '\0' || own[length] == '/'))
            vbd_refresh(vbd);
    }
}

void vbd_stop_all(struct vbd_host *host)
{
    host->blkif.stopping = true;
    LIST_EACH (link, &host->vbds)
        advance(CONTAINER_OF(link, struct vbd, link));
}
