//! Turns `permissions.yml` into Rust, so that a misspelt permission fails to compile.

use std::path::Path;
use std::{env, fs};

use yaml_rust2::{Yaml, YamlLoader};

fn main() {
    println!("cargo::rerun-if-changed=permissions.yml");
    let text = fs::read_to_string("permissions.yml").expect("permissions.yml");
    let file = &YamlLoader::load_from_str(&text).expect("valid YAML")[0];

    let (mut variants, mut declarations) = (String::new(), String::new());
    for (name, entry) in entries(&file["permissions"]) {
        let implied = entry["implied"].as_bool().unwrap_or(false);
        variants += &format!("#[doc = {:?}] {},", description(entry), camel_case(name));
        let itself = format!("&[Permission::{}]", camel_case(name));
        declarations += &declaration(name, entry, &itself, implied);
    }
    let mut bundles = String::new();
    for (name, entry) in entries(&file["bundles"]) {
        bundles += &declaration(name, entry, &slice("Permission", &entry["permissions"]), false);
    }
    let source = format!(
        "/// One thing that a person or a token may be allowed to do.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Permission {{ {variants} }}
        /// Every permission, in the order of [`Permission`]'s variants.
        pub const PERMISSIONS: &[Declaration] = &[{declarations}];
        /// Every named bundle of permissions.
        pub const BUNDLES: &[Declaration] = &[{bundles}];"
    );
    let out = env::var_os("OUT_DIR").expect("run by Cargo");
    fs::write(Path::new(&out).join("permissions.rs"), source).expect("a writable OUT_DIR");
}

fn entries(map: &Yaml) -> impl Iterator<Item = (&str, &Yaml)> {
    let map = map.as_hash().expect("a map");
    map.iter().map(|(name, entry)| (name.as_str().expect("a name"), entry))
}

fn declaration(name: &str, entry: &Yaml, permissions: &str, implied: bool) -> String {
    let (description, boundaries) =
        (description(entry), slice("BoundaryKind", &entry["boundaries"]));
    format!(
        "Declaration {{ name: {name:?}, description: {description:?}, boundaries: {boundaries},
            permissions: {permissions}, implied: {implied} }},"
    )
}

fn description(entry: &Yaml) -> &str {
    entry["description"].as_str().expect("a description")
}

fn slice(enumeration: &str, names: &Yaml) -> String {
    let variant = |name: &Yaml| camel_case(name.as_str().expect("a name"));
    let names = names.as_vec().expect("a list").iter();
    let items: Vec<_> = names.map(|name| format!("{enumeration}::{}", variant(name))).collect();
    format!("&[{}]", items.join(","))
}

fn camel_case(name: &str) -> String {
    name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect()
}
