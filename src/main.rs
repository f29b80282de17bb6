//! The `ringhaul` command.

fn main() -> std::process::ExitCode {
    ringhaul::command_line()
}
