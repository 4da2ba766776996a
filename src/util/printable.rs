//! Text from a stranger, made harmless for a terminal.

use std::fmt::{self, Write};

/// Text that is displayed with control and invisible characters as escapes, such as `\u{1b}`.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.chars().any(is_invisible) {
            return f.write_str(self.0);
        }
        for character in self.0.chars() {
            if character == '\t' {
                f.write_char(' ')?;
            } else if is_invisible(character) {
                write!(f, "{}", character.escape_unicode())?;
            } else {
                f.write_char(character)?;
            }
        }
        Ok(())
    }
}

/// Whether a character cannot be seen. Changes of writing direction count, and so does any space
/// but the ordinary one.
pub(crate) fn is_invisible(character: char) -> bool {
    match character {
        ' '..='~' => false,
        '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' => true,
        '\u{2060}'..='\u{206f}' | '\u{feff}' => true,
        '\u{180e}' | '\u{3164}' | '\u{e0000}'..='\u{e007f}' => true,
        _ => character.is_control() || character.is_whitespace(),
    }
}
