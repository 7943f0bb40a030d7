//! The command lines that show a finding again.

/// The starts of the command lines that show a finding again.
pub(crate) struct Commands {
    /// Lacks `--switch`.
    pub sweep: String,
    /// Lacks `--from` and `--packet`.
    pub trace: String,
}
