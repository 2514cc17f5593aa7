#define NCURSES_WIDECHAR 1

#include "tapdisk/ctl/top_screen.h"

#include "common/log.h"
#include "common/units.h"
#include "tapdisk/ctl/table.h"

#include <curses.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#define LEAST_NAME_WIDTH 8

/* The first column takes what the others leave. */
struct screen_column {
    struct column column;
    int width;
};

static const struct screen_column pool_columns[] = {
    {{"POOL", "/name", CELL_TEXT}, 0},
    {{"STATE", "/state", CELL_TEXT}, 12},
    {{"CAPACITY", "/capacity_bytes", CELL_SIZE}, 11},
    {{"FULL", "/full_percent", CELL_PERCENT}, 7},
    {{"DEDUP", "/dedup_ratio", CELL_RATIO}, 8},
    {{"FRAG", "/fragmentation", CELL_FRACTION}, 5},
    {{"CACHE", "/cache_state", CELL_TEXT}, 7},
    {{"HITS", "/hit_percent", CELL_PERCENT}, 7},
    {{"DIRTY", "/dirty_bytes", CELL_SIZE}, 11},
    {{0}, 0},
};

static const struct screen_column guest_columns[] = {
    {{"GUEST", "/name", CELL_TEXT}, 0},
    {{"READ/s", "/read_bytes_per_second", CELL_SIZE}, 11},
    {{"WRITE/s", "/written_bytes_per_second", CELL_SIZE}, 11},
    {{"IOPS", "/iops", CELL_COUNT}, 8},
    {{"P99", "/p99_nanoseconds", CELL_TIME}, 9},
    {{"DUE", "/due_percent", CELL_PERCENT}, 7},
    {{"SHARE", "/share_percent", CELL_PERCENT}, 7},
    {{"LIMITED", "/limited_percent", CELL_PERCENT}, 8},
    {{0}, 0},
};

/* Counts the columns that each character takes, and ends what does not fit with a "+". */
static void draw_clipped(int line, const char *text, int width)
{
    mbstate_t state = {0};
    move(line, 0);
    for (int used = 0; *text;) {
        wchar_t character;
        size_t length = mbrtowc(&character, text, strlen(text), &state);
        int columns = length <= MB_CUR_MAX ? wcwidth(character) : -1;
        if (columns < 0) {
            state = (mbstate_t){0};
            character = L'?';
            length = 1;
            columns = 1;
        }
        text += length;
        used += columns;
        if (used > width - (*text != '\0')) {
            addch('+');
            return;
        }
        addnwstr(&character, 1);
    }
}

/* A NULL row is the titles. Columns that the terminal has no room for are left out. */
static void draw_row(int line, const struct screen_column *columns, json_object *row)
{
    size_t count = 1;
    int position = COLS;
    for (; columns[count].width && position - columns[count].width >= LEAST_NAME_WIDTH; count++)
        position -= columns[count].width;
    char text[CELL_BYTES];
    attrset(row ? A_NORMAL : A_REVERSE);
    mvprintw(line, 0, "%*s", COLS, "");
    draw_clipped(line, format_cell(&columns[0].column, row, text), position);
    for (size_t i = 1; i < count; position += columns[i++].width)
        mvprintw(line, position, "%*.*s", columns[i].width, columns[i].width,
                 format_cell(&columns[i].column, row, text));
    attrset(A_NORMAL);
}

/* Returns how many lines it has taken. */
static int draw_jobs(int line, const json_object *jobs)
{
    char text[CELL_BYTES] = "";
    for (size_t i = 0; i < json_length(jobs); i++) {
        const json_object *job = json_object_array_get_idx(jobs, i);
        snprintf(text + strlen(text), sizeof(text) - strlen(text), "%s%s: %s of %s",
                 i ? "; " : "  ", json_get_text(job, "kind"),
                 format_size(json_get_count(job, "done_bytes")).text,
                 format_size(json_get_count(job, "total_bytes")).text);
    }
    draw_clipped(line, text, COLS);
    return text[0] != '\0';
}

static int draw_pools(json_object *pools)
{
    int count = (int)min_u64(json_length(pools), (uint64_t)LINES / 3);
    if (count == 0)
        return 0;
    draw_row(0, pool_columns, NULL);
    int line = 1;
    for (int i = 0; i < count; i++) {
        json_object *pool = json_object_array_get_idx(pools, (size_t)i);
        char safe[CELL_BYTES];
        draw_row(line++, pool_columns, pool);
        if (json_get_text(pool, "reason"))
            draw_clipped(line++, escape_text(safe, sizeof(safe), json_get_text(pool, "reason")),
                         COLS);
        else
            line += draw_jobs(line, json_get_member(pool, "jobs", json_type_array));
    }
    return line + 1;
}

static size_t draw_guests(json_object *guests, int line, size_t first)
{
    size_t count = json_length(guests);
    size_t shown = min_u64(count, LINES > line + 2 ? (uint64_t)(LINES - line - 2) : 0);
    first = min_u64(first, count - shown);
    draw_row(line, guest_columns, NULL);
    for (size_t i = 0; i < shown; i++)
        draw_row(line + 1 + (int)i, guest_columns, json_object_array_get_idx(guests, first + i));
    if (shown < count)
        mvprintw(LINES - 1, 0, "Guests %zu-%zu of %zu. Arrows scroll, q quits.", first + 1,
                 first + shown, count);
    else
        mvaddstr(LINES - 1, 0, "q quits.");
    return first;
}

size_t draw_activity(json_object *activity, const char *notice, size_t first_guest)
{
    erase();
    if (activity) {
        int line = draw_pools(json_get_member(activity, "pools", json_type_array));
        first_guest =
            draw_guests(json_get_member(activity, "guests", json_type_array), line, first_guest);
    } else {
        char safe[CELL_BYTES];
        mvaddstr(0, 0, escape_text(safe, sizeof(safe), notice));
    }
    refresh();
    return first_guest;
}
