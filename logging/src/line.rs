//! Renders an event as exactly one line, whatever its values hold.

use std::fmt::{self, Write};
use std::time::SystemTime;

use serde_json::Value;
use tracing::Event;
use tracing::field::{Field, Visit};

use crate::Format;

/// `dropped` is the number of lines lost since the last one that got through.
pub(crate) fn render(format: Format, event: &Event<'_>, dropped: u64) -> String {
    let mut fields = Fields::default();
    event.record(&mut fields);
    if dropped > 0 {
        fields.rest.push(("dropped_log_lines", dropped.into()));
    }
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let severity = event.metadata().level().as_str();
    match format {
        Format::Text => fields.text(&time, severity),
        Format::Json => fields.json(&time, severity),
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    rest: Vec<(&'static str, Value)>,
}

impl Fields {
    fn json(self, time: &str, severity: &str) -> String {
        let message = Value::from(self.message);
        let mut line = format!(r#"{{"severity":"{severity}","time":"{time}","message":{message}"#);
        for (name, value) in &self.rest {
            let _ = write!(line, r#","{name}":{value}"#);
        }
        line + "}\n"
    }

    fn text(self, time: &str, severity: &str) -> String {
        let mut line = format!("{time} {severity:<5} ");
        push_printable(&mut line, &self.message);
        for (name, value) in &self.rest {
            let _ = write!(line, " {name}=");
            match value {
                Value::String(text) if is_one_word(text) => push_printable(&mut line, text),
                _ => push_printable(&mut line, &value.to_string()),
            }
        }
        line + "\n"
    }

    fn push(&mut self, field: &Field, value: impl Into<Value>) {
        self.rest.push((field.name(), value.into()));
    }

    fn push_text(&mut self, field: &Field, text: String) {
        if field.name() == "message" {
            self.message = text;
        } else if let Some(name) = field.name().strip_suffix(".json") {
            self.rest.push((name, serde_json::from_str(&text).unwrap_or(Value::String(text))));
        } else {
            self.push(field, text);
        }
    }
}

fn is_one_word(text: &str) -> bool {
    !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c == '"')
}

/// Escapes control characters, which could forge a line or drive a terminal.
pub fn push_printable(line: &mut String, text: &str) {
    for c in text.chars() {
        if c.is_control() || changes_direction(c) {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
}

/// These would reorder the text around them.
fn changes_direction(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl Visit for Fields {
    fn record_f64(&mut self, field: &Field, value: f64) {
        self.push(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.push(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.push(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.push(field, value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.push_text(field, value.to_owned());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.push_text(field, format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hostile() -> Fields {
        let rest = vec![("class", "A\u{1b}[2J".into()), ("error", "a \"b\"\n".into())];
        Fields { message: "one\ntwo".into(), rest }
    }

    #[test]
    fn text_stays_one_harmless_line() {
        let expected = r#"T INFO  one\ntwo class=A\u{1b}[2J error="a \"b\"\n""#;
        assert_eq!(hostile().text("T", "INFO"), format!("{expected}\n"));
    }

    #[test]
    fn json_keeps_every_value() {
        let line: Value = serde_json::from_str(&hostile().json("T", "WARN")).unwrap();
        assert_eq!(line["message"], "one\ntwo");
        assert_eq!(line["error"], "a \"b\"\n");
        assert_eq!(line["severity"], "WARN");
    }
}
