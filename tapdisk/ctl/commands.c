#include "tapdisk/ctl/command.h"

extern const struct command status_command;
extern const struct command top_command;
extern const struct command doctor_command;
extern const struct command wait_command;
extern const struct command reload_command;
extern const struct command pool_format_command;
extern const struct command pool_check_command;
extern const struct command pool_scrub_command;
extern const struct command pool_defrag_command;
extern const struct command pool_grow_command;
extern const struct command pool_shrink_command;
extern const struct command pool_accept_loss_command;
extern const struct command pool_relabel_command;
extern const struct command pool_takeover_command;
extern const struct command volume_create_command;
extern const struct command volume_list_command;
extern const struct command volume_delete_command;
extern const struct command volume_resize_command;
extern const struct command volume_snapshot_command;
extern const struct command volume_clone_command;
extern const struct command volume_import_command;
extern const struct command volume_export_command;
extern const struct command cache_attach_command;
extern const struct command cache_detach_command;
extern const struct command cache_drain_command;
extern const struct command cache_simulate_command;
extern const struct command config_check_command;
extern const struct command policy_check_command;
extern const struct command policy_explain_command;
extern const struct command tls_init_command;
extern const struct command list_command;
extern const struct command allocate_command;
extern const struct command free_command;
extern const struct command spawn_command;
extern const struct command attach_command;
extern const struct command open_command;
extern const struct command close_command;
extern const struct command detach_command;
extern const struct command create_command;
extern const struct command destroy_command;
extern const struct command pause_command;
extern const struct command unpause_command;
extern const struct command stats_command;

/* In the order of the help, one a line. */
/* clang-format off */
const struct command *const commands[] = {
    &status_command,
    &top_command,
    &doctor_command,
    &wait_command,
    &reload_command,
    &pool_format_command,
    &pool_check_command,
    &pool_scrub_command,
    &pool_defrag_command,
    &pool_grow_command,
    &pool_shrink_command,
    &pool_accept_loss_command,
    &pool_relabel_command,
    &pool_takeover_command,
    &volume_create_command,
    &volume_list_command,
    &volume_delete_command,
    &volume_resize_command,
    &volume_snapshot_command,
    &volume_clone_command,
    &volume_import_command,
    &volume_export_command,
    &cache_attach_command,
    &cache_detach_command,
    &cache_drain_command,
    &cache_simulate_command,
    &config_check_command,
    &policy_check_command,
    &policy_explain_command,
    &tls_init_command,
    &list_command,
    &allocate_command,
    &free_command,
    &spawn_command,
    &attach_command,
    &open_command,
    &close_command,
    &detach_command,
    &create_command,
    &destroy_command,
    &pause_command,
    &unpause_command,
    &stats_command,
    NULL,
};
/* clang-format on */
