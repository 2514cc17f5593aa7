#include "tapdisk/device/aio_events.h"

#include <stdatomic.h>
#include <stdint.h>

#define RING_MAGIC 0xa10a10a1

/* A context is the address of this, which the kernel shares with the process (fs/aio.c). */
struct event_ring {
    uint32_t id;
    uint32_t slot_count;
    _Atomic uint32_t head;
    _Atomic uint32_t tail;
    uint32_t magic;
    uint32_t compatible_features;
    uint32_t incompatible_features;
    uint32_t header_bytes;
    struct io_event slots[];
};

int aio_take_events(io_context_t context, struct io_event *events, int most)
{
    struct event_ring *ring = (struct event_ring *)context;
    if (ring->magic != RING_MAGIC || ring->incompatible_features != 0)
        return io_getevents(context, 0, most, events, &(struct timespec){0});
    uint32_t head = atomic_load_explicit(&ring->head, memory_order_relaxed);
    uint32_t tail = atomic_load_explicit(&ring->tail, memory_order_acquire);
    int count = 0;
    for (; head != tail && count < most; head = (head + 1) % ring->slot_count)
        events[count++] = ring->slots[head];
    atomic_store_explicit(&ring->head, head, memory_order_release);
    return count;
}
