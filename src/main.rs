//! The `ofprobe` command.

// Planning and checking make many small values, and take a third less time with this.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ofprobe::main()
}
