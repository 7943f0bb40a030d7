//! The command lines that show a finding again.

/// The first words of the commands that a finding offers in `reproduce`.
#[derive(Default)]
pub(crate) struct Commands {
    /// An `ofprobe sweep` command, to which `--switch` is added.
    pub sweep: String,
    /// An `ofprobe trace` command, to which `--from` and `--packet` are added.
    pub trace: String,
}
