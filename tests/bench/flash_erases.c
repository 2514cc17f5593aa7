/*
 * flash_erases BYTES: prints how many erases the flash model needs for the requests on standard
 * input, which a real device has logged. Each line is nbdkit's word for a kind, an offset and a
 * length.
 */
#include "common/memory.h"
#include "tests/support/flash_model.h"
#include "tests/support/virtual_clock.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void ignore(struct stage *stage, struct request *request)
{
    stage_complete(stage, request, 0);
}

static int replay(struct stage *flash, char *line)
{
    char *rest = line + strcspn(line, " ");
    uint64_t offset = strtoull(rest, &rest, 10);
    uint64_t length = strtoull(rest, NULL, 10);
    if (strncmp(line, "Trim ", 5) == 0 || strncmp(line, "Zero ", 5) == 0)
        return stage_run(flash, REQUEST_DISCARD, offset, length, NULL);
    if (strncmp(line, "Write ", 6) != 0)
        return 0;
    AUTO_FREE void *data = allocate_io_buffer(length);
    return stage_run(flash, REQUEST_WRITE, offset, length, data);
}

int main(int count, char **words)
{
    if (count != 2) {
        fputs("usage: flash_erases BYTES <REQUESTS\n", stderr);
        return EXIT_FAILURE;
    }
    static const struct stage_ops ops = {.submit = ignore};
    struct virtual_clock clock;
    struct stage sink = {.ops = &ops,
                         .loop = virtual_loop_new(&clock),
                         .size = strtoull(words[1], NULL, 10),
                         .alignment = BLOCK_BYTES};
    struct stage *flash = flash_model_new(&sink);
    int result = 0;
    for (char line[100]; result == 0 && fgets(line, sizeof(line), stdin);)
        result = replay(flash, line);
    printf("%" PRIu64 "\n", flash_model_wear(flash).erases);
    stage_close(flash);
    loop_free(sink.loop);
    return result == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
