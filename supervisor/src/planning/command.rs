//! Tells whether a command of the user's own starts Sidekiq.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ORIGIN;

/// A wrapper script is short; what is longer is a program.
const MAX_SCRIPT_BYTES: u64 = 16 << 10;

/// True if it names `sidekiq`, or is a script that does. `path` is the group's own `PATH`.
pub(super) fn runs_sidekiq(words: &[String], path: Option<&str>) -> bool {
    let is_shell = |word: &String| ["sh", "bash", "dash"].iter().any(|sh| is_named(word, sh));
    let has_shell = words.iter().any(is_shell);
    let starts_it =
        |word: &String| is_named(word, "sidekiq") || has_shell && script_starts_it(word);
    let mut follows_option = false;
    words.iter().enumerate().any(|(index, word)| {
        // As in `--name sidekiq`.
        let is_value = std::mem::replace(&mut follows_option, is_long_option(word));
        let file = match index {
            0 => ORIGIN.program(word, path),
            _ => Some(ORIGIN.resolve(word)),
        };
        starts_it(word) && !is_value
            || file.and_then(|file| script(&file)).is_some_and(|text| script_starts_it(&text))
    })
}

fn is_long_option(word: &str) -> bool {
    // Bundler's flag takes no value.
    word.len() > 2
        && word.starts_with("--")
        && !word.contains('=')
        && !word.ends_with("file-descriptors")
}

fn is_named(word: &str, name: &str) -> bool {
    word.rsplit('/').next() == Some(name)
}

fn script(path: &Path) -> Option<String> {
    let mut text = String::new();
    let file = path.is_file().then(|| File::open(path).ok())??;
    file.take(MAX_SCRIPT_BYTES).read_to_string(&mut text).ok()?;
    (text.starts_with("#!") || path.extension() == Some("sh".as_ref())).then_some(text)
}

/// Looks for `sidekiq` where a shell or Ruby takes a program: first, or after `exec`.
fn script_starts_it(text: &str) -> bool {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    lines.flat_map(|line| line.split([';', '&', '|'])).any(|command| {
        let words = command.split(|c: char| c.is_whitespace() || "\"',()".contains(c));
        let words: Vec<&str> =
            words.filter(|word| !word.is_empty() && !word.contains('=')).collect();
        words.first().is_some_and(|first| is_named(first, "sidekiq"))
            || words.windows(2).any(|pair| pair[0] == "exec" && is_named(pair[1], "sidekiq"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sidekiq_is_seen_behind_wrappers_but_not_in_mere_mentions() {
        for (command, expected) in [
            (&["bundle", "exec", "sidekiq", "-c3"][..], true),
            (&["bundle", "exec", "--keep-file-descriptors", "sidekiq"], true),
            (&["mise", "exec", "--", "bin/sidekiq"], true),
            (&["env", "-i", "sidekiq"], true),
            (&["sh", "-c", "cd app && A=1 bundle exec sidekiq"], true),
            (&["sh", "-c", "cd app; A=1 bin/sidekiq -c3"], true),
            (&["sh", "-c", "echo sidekiq; exec ./work"], false),
            (&["./work", "--name", "sidekiq"], false),
            (&["sidekiq-exporter"], false),
        ] {
            let words: Vec<String> = command.iter().map(|word| (*word).to_owned()).collect();
            assert_eq!(runs_sidekiq(&words, None), expected, "{command:?}");
        }
    }
}
