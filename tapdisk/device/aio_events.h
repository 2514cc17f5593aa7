/* Takes an AIO context's completions without a system call, which is dear in a PV dom0. */
#pragma once

#include <libaio.h>

/* Never waits. Only one thread may take a context's events. */
int aio_take_events(io_context_t context, struct io_event *events, int most);
