//! The `ofprobe` command.

fn main() -> std::process::ExitCode {
    ofprobe::main()
}
