//! Text from outside, made fit for answers and logs.

/// At most `characters` of `text`, with an ellipsis if there was more.
pub(crate) fn shorten(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// As much of a job's text as a list shows.
pub(crate) fn preview(text: &str) -> String {
    shorten(text, 200)
}
