//! Helps to write an action as text.

use crate::formats::ofctl::Printer;
use crate::model::{Action, Instructions};

/// The options in the brackets of an action, such as `commit` and `zone=7` in `ct(commit,zone=7)`.
#[derive(Default)]
pub(super) struct Options(Vec<String>);

impl Options {
    pub fn push(&mut self, option: impl Into<String>) {
        self.0.push(option.into());
    }

    /// Adds `name=value`, unless the value is zero.
    pub fn push_nonzero(&mut self, name: &str, value: impl Into<u64>) {
        let value = value.into();
        if value != 0 {
            self.push(format!("{name}={value}"));
        }
    }

    /// Adds the name of each flag that is set. `names` pairs each flag with its name.
    pub fn push_flags(&mut self, flags: u16, names: &[(u16, &str)]) {
        for &(flag, name) in names {
            if flags & flag != 0 {
                self.push(name);
            }
        }
    }

    /// The text of the action with this name and these options.
    pub fn into_action(self, name: &str) -> String {
        format!("{name}({})", self.0.join(","))
    }
}

/// The text of a list of actions.
pub(super) fn print_actions(actions: Vec<Action>) -> String {
    Printer::default().instructions(&Instructions::applying(actions))
}
