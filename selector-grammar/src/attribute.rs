//! What a selector can ask about a queue.

/// A property of a queue that selectors can test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Attribute {
    Name,
    WorkerName,
    QueueNamespace,
    FeatureCategory,
    Urgency,
    ResourceBoundary,
    /// Only the text `true` is true, in the selector and in the queue.
    HasExternalDependencies,
    Tags,
}

impl Attribute {
    pub const ALL: [Self; 8] = [
        Self::Name,
        Self::WorkerName,
        Self::QueueNamespace,
        Self::FeatureCategory,
        Self::Urgency,
        Self::ResourceBoundary,
        Self::HasExternalDependencies,
        Self::Tags,
    ];

    /// As it is written in a selector.
    pub fn name(self) -> &'static str {
        match self {
            Self::Name => "name",
            Self::WorkerName => "worker_name",
            Self::QueueNamespace => "queue_namespace",
            Self::FeatureCategory => "feature_category",
            Self::Urgency => "urgency",
            Self::ResourceBoundary => "resource_boundary",
            Self::HasExternalDependencies => "has_external_dependencies",
            Self::Tags => "tags",
        }
    }
}

/// A queue, as selectors see it.
pub trait Attributes {
    /// The queue's values for `attribute`: none, one or several.
    fn values(&self, attribute: Attribute) -> impl Iterator<Item = &str>;
}
