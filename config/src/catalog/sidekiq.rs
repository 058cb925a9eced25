//! The queues in an app's `config/sidekiq.yml`.

use std::num::NonZeroU16;

use super::{Queue, check_queue_name};
use crate::Error;
use crate::yaml::{self, Node, Value};

pub(super) fn queues(text: &str, environment: &str) -> Result<Vec<Queue>, Error> {
    let documents = yaml::parse(text)?;
    let Some(root) = documents.first() else { return Ok(Vec::new()) };
    // As in Sidekiq, the environment's list replaces the general one.
    let own = root.get(environment).and_then(|section| section.get("queues"));
    own.or(root.get("queues")).map_or(&[][..], Node::items).iter().map(queue).collect()
}

/// An entry is `name`, `[name, weight]` or `"name,weight"`.
fn queue(entry: &Node) -> Result<Queue, Error> {
    let (name, weight) = match (&entry.value, entry.items()) {
        (Value::Map(_), _) | (_, [] | [_, _, _, ..]) => {
            return Err(entry.fault("write a queue as `name` or `[name, weight]`"));
        }
        (_, [name, weight]) => (name.text()?.unwrap_or_default(), weight.text()?),
        (_, [name]) => {
            let text = name.text()?.unwrap_or_default();
            text.split_once(',').map_or((text, None), |(name, weight)| (name, Some(weight)))
        }
    };
    check_queue_name(name.trim()).map_err(|fault| entry.fault(fault))?;
    let weight = weight.unwrap_or("0").trim();
    let invalid = |_| entry.fault(format!("the weight {weight:?} is not a number up to 65535"));
    let weight = NonZeroU16::new(weight.parse().map_err(invalid)?);
    Ok(Queue { weight, ..Queue::named(name.trim()) })
}
