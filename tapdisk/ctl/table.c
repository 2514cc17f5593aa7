#include "tapdisk/ctl/table.h"

#include "common/log.h"
#include "common/memory.h"
#include "common/units.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static const char *format_time(uint64_t time, char *text)
{
    if (time < MILLISECOND)
        snprintf(text, CELL_BYTES, "%" PRIu64 " us", time / MICROSECOND);
    else if (time < SECOND)
        snprintf(text, CELL_BYTES, "%.1f ms", (double)time / MILLISECOND);
    else
        snprintf(text, CELL_BYTES, "%.1f s", (double)time / SECOND);
    return text;
}

const char *format_cell(const struct column *column, json_object *row, char *text)
{
    json_object *value = NULL;
    if (!row)
        return column->title;
    if (json_pointer_get(row, column->path, &value) < 0 || !value)
        return "-";
    switch (column->format) {
    case CELL_TEXT:
        return escape_text(text, CELL_BYTES, json_object_get_string(value));
    case CELL_COUNT:
        snprintf(text, CELL_BYTES, "%" PRIu64, json_object_get_uint64(value));
        return text;
    case CELL_SIZE:
        snprintf(text, CELL_BYTES, "%s", format_size(json_object_get_uint64(value)).text);
        return text;
    case CELL_PERCENT:
    case CELL_RATIO:
        snprintf(text, CELL_BYTES, "%.1f%c", json_object_get_double(value),
                 column->format == CELL_PERCENT ? '%' : 'x');
        return text;
    case CELL_FRACTION:
        snprintf(text, CELL_BYTES, "%.0f%%", 100 * json_object_get_double(value));
        return text;
    case CELL_TIME:
        return format_time(json_object_get_uint64(value), text);
    case CELL_FLAG:
        break;
    }
    return json_object_get_boolean(value) ? "yes" : "no";
}

static size_t count_characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += ((unsigned char)*text & 0xc0) != 0x80;
    return count;
}

/* Line 0 holds the titles. */
static json_object *row_at(json_object *rows, size_t line)
{
    return line == 0 ? NULL : json_object_array_get_idx(rows, line - 1);
}

void print_table(const struct column *columns, json_object *rows)
{
    char text[CELL_BYTES];
    size_t count = 0;
    while (columns[count].title)
        count++;
    AUTO_FREE size_t *widths = allocate_zeroed(count, sizeof(size_t));
    for (size_t line = 0; line <= json_length(rows); line++)
        for (size_t i = 0; i < count; i++)
            widths[i] = max_u64(
                widths[i], count_characters(format_cell(&columns[i], row_at(rows, line), text)));

    for (size_t line = 0; line <= json_length(rows); line++) {
        for (size_t i = 0; i < count; i++) {
            const char *cell = format_cell(&columns[i], row_at(rows, line), text);
            int padding = (int)(widths[i] - count_characters(cell));
            bool is_last = i + 1 == count;
            if (columns[i].format != CELL_TEXT && columns[i].format != CELL_FLAG)
                printf("%*s%s", padding, "", cell);
            else
                printf("%s%*s", cell, is_last ? 0 : padding, "");
            fputs(is_last ? "\n" : "  ", stdout);
        }
    }
}

void print_json(json_object *object)
{
    puts(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED |
                                                    JSON_C_TO_STRING_NOSLASHESCAPE));
}
