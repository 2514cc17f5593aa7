#include "tapdisk/store/volume/read_stream.h"

#include "tapdisk/stage.h"

#define MEMORY_PER_WINDOW_BYTE 16

void read_windows_init(struct read_windows *windows, uint64_t memory)
{
    *windows = (struct read_windows){.most_blocks = memory / MEMORY_PER_WINDOW_BYTE / BLOCK_BYTES};
    list_init(&windows->all);
}

/* A guest's other reads do not end its stream, unless two of them follow each other. */
bool read_stream_note(struct read_stream *stream, const struct request *request)
{
    bool follows_last = request->offset == stream->last_read_end;
    stream->last_read_end = request->offset + request->length;
    if (request->offset == 0 || (request->offset != stream->end && !follows_last))
        return false;
    if (request->offset != stream->end) {
        stream->start = request->offset;
        stream->leaves_end = stream->refused_end = 0;
    }
    stream->end = stream->last_read_end;
    return true;
}

void read_stream_end(struct read_stream *stream)
{
    *stream = (struct read_stream){0};
}
