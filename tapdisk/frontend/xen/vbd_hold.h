/* Keeps the writes of a domain that has stopped from landing on top of its successor's. */
#pragma once

#include "tapdisk/frontend/xen/vbd_state.h"

/* The first three are for a disk that has its rings. */
void vbd_hold_if_domain_stopped(struct vbd *vbd);
void vbd_check_for_resumption(struct timer *timer);
bool vbd_is_serving_requests(const struct vbd *vbd);
bool vbd_earlier_domain_is_writing(const struct vbd *vbd);
