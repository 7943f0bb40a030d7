//! Parses numbers as ovs-ofctl does.

use super::lexer;

/// Parses a number that fits in `T`. As in ovs-ofctl, `0x` starts hex, and `0` starts octal.
pub(crate) fn integer<T: TryFrom<u128>>(text: &str) -> Result<T, String> {
    let parsed = match lexer::strip_prefix(text, "0x") {
        Some(digits) => u128::from_str_radix(digits, 16),
        None if text.starts_with('0') => u128::from_str_radix(text, 8),
        None => text.parse(),
    };
    let number = parsed.map_err(|_| format!("`{text}` is not a number"))?;
    T::try_from(number).map_err(|_| format!("{text} does not fit in {} bits", size_of::<T>() * 8))
}
