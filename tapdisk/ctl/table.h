/* Output for people and for scripts. */
#pragma once

#include "common/json.h"

#define CELL_BYTES 1024

enum cell_format {
    CELL_TEXT,
    CELL_COUNT,
    CELL_SIZE,
    CELL_FLAG,
    CELL_PERCENT,
    CELL_FRACTION, /* shown as a percentage */
    CELL_RATIO,
    CELL_TIME,
};

struct column {
    const char *title; /* NULL ends the list */
    const char *path;  /* a JSON pointer into the row: "/cache/state" */
    enum cell_format format;
};

/* The title if `row` is NULL. It may use `text`, of CELL_BYTES. */
const char *format_cell(const struct column *column, json_object *row, char *text);

/* One line for each object in `rows`. Text is escaped, and what is missing is shown as "-". */
void print_table(const struct column *columns, json_object *rows);
void print_json(json_object *object);
