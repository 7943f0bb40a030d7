//! The names of the files in a network folder.

pub(super) const TOPOLOGY: &str = "topology.toml";

/// Returns whether a file of this name is a part of a network.
pub(super) fn is_network_file(name: &str) -> bool {
    name == TOPOLOGY || name.ends_with(".flows") || name.ends_with(".groups")
}

/// Returns whether a switch's name is safe to use in the names of its files.
pub(super) fn can_name_file(name: &str) -> bool {
    !name.is_empty()
        && !name.starts_with('.')
        && !name.contains(['/', '\\'])
        && !name.contains(char::is_control)
}
