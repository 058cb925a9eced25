//! Text from outside, made fit for answers and logs.

/// At most `characters` of `text`, with an ellipsis if there was more.
pub(crate) fn shorten(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
