//! The source keeps the shape that docs/architecture.md gives it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use forebay_tests::walk;
use syn::visit::{self, Visit};
use syn::{Item, ItemMod, ItemUse, UseTree, Visibility};

/// The engine's folders. Each imports only from those after it.
const FLOORS: [&str; 10] = [
    "runtime",
    "dialect",
    "upload",
    "serve",
    "transport",
    "api",
    "store",
    "io",
    "http",
    "multipart",
];
const MAX_FILES_IN_FOLDER: usize = 12;

/// A path from the top of a crate.
type Name = Vec<String>;

/// The paths that a file names, outside its tests.
#[derive(Default)]
struct Mentions {
    used: Vec<Name>,
    exported: Vec<Name>,
}

fn flatten(tree: &UseTree, prefix: Name, all: &mut Vec<Name>) {
    let with = |name: &syn::Ident| [&prefix[..], &[name.to_string()]].concat();
    match tree {
        UseTree::Path(path) => flatten(&path.tree, with(&path.ident), all),
        UseTree::Group(group) => {
            (group.items.iter()).for_each(|own| flatten(own, prefix.clone(), all))
        }
        UseTree::Name(name) => all.push(with(&name.ident)),
        UseTree::Rename(name) => all.push(with(&name.ident)),
        UseTree::Glob(_) => all.push(prefix),
    }
}

impl Visit<'_> for Mentions {
    fn visit_item_use(&mut self, item: &ItemUse) {
        let all = match item.vis {
            Visibility::Inherited => &mut self.used,
            _ => &mut self.exported,
        };
        flatten(&item.tree, Name::new(), all);
    }

    fn visit_item(&mut self, item: &Item) {
        if !matches!(item, Item::Mod(ItemMod { ident, .. }) if ident == "tests") {
            visit::visit_item(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            let names = path.segments.iter().map(|own| own.ident.to_string());
            self.used.push(names.collect());
        }
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<Name, Mentions>);

impl Crate {
    fn read(folder: &str) -> Self {
        let source = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("..")
            .join(folder)
            .join("src");
        let module = |file: &String| {
            let mut name = Name::from_iter(file.strip_suffix(".rs")?.split('/').map(Into::into));
            name.pop_if(|last| ["mod", "lib", "main"].contains(&last.as_str()));
            let text = std::fs::read_to_string(source.join(file)).unwrap();
            let mut mentions = Mentions::default();
            mentions.visit_file(&syn::parse_file(&text).unwrap());
            (!name.contains(&"tests".into())).then_some((name, mentions))
        };
        Self(walk(&source).iter().filter_map(module).collect())
    }

    /// The module that defines what `from` calls `path`, if that is one of the crate's.
    fn owner(&self, from: &Name, path: &[String]) -> Option<Name> {
        let child = [&from[..], path.get(..1).unwrap_or_default()].concat();
        match path.first().map(String::as_str) {
            Some("crate") => self.owner_below(Name::new(), &path[1..]),
            Some("self") => self.owner_below(from.clone(), &path[1..]),
            Some("super") => self.owner_below(from.clone(), path),
            _ => self
                .0
                .contains_key(&child)
                .then(|| self.owner_below(child, &path[1..]))?,
        }
    }

    fn owner_below(&self, mut module: Name, path: &[String]) -> Option<Name> {
        let Some((first, rest)) = path.split_first() else {
            return Some(module);
        };
        let child = [&module[..], &path[..1]].concat();
        if first == "super" {
            module.pop();
            return self.owner_below(module, rest);
        } else if self.0.contains_key(&child) {
            return self.owner_below(child, rest);
        }
        let mut exported = self.0[&module].exported.iter();
        match exported.find(|own| own.last() == Some(first)) {
            Some(export) => self.owner(&module, export),
            None => Some(module),
        }
    }

    /// Each file with each other file that it uses.
    fn imports(&self) -> BTreeSet<(Name, Name)> {
        let mut pairs = BTreeSet::new();
        for (module, mentions) in &self.0 {
            let owners = mentions
                .used
                .iter()
                .filter_map(|path| self.owner(module, path));
            pairs.extend(
                owners
                    .filter(|own| own != module)
                    .map(|own| (module.clone(), own)),
            );
        }
        pairs
    }
}

#[test]
fn no_files_import_each_other_and_no_folder_is_a_heap() {
    for folder in ["engine", "server", "loadtest"] {
        let source = Crate::read(folder);
        let mut imports = source.imports();
        assert!(imports.len() > source.0.len(), "{folder}");
        // Only cycles remain when files that use nothing, or that nothing uses, go one after another.
        loop {
            let (users, before) = (
                BTreeSet::from_iter(imports.iter().map(|own| own.0.clone())),
                imports.len(),
            );
            let used = BTreeSet::from_iter(imports.iter().map(|own| own.1.clone()));
            imports.retain(|(from, to)| users.contains(to) && used.contains(from));
            if imports.len() == before {
                break;
            }
        }
        assert_eq!(imports, BTreeSet::new(), "{folder}");

        let is_file = |name: &&Name| {
            !source
                .0
                .keys()
                .any(|own| own.len() > name.len() && own.starts_with(name))
        };
        for parent in source.0.keys() {
            let is_child = |name: &&Name| name.split_last().is_some_and(|own| own.1 == &parent[..]);
            let files = source.0.keys().filter(is_child).filter(is_file).count();
            assert!(
                files <= MAX_FILES_IN_FOLDER,
                "{folder} {parent:?} has {files} files"
            );
        }
    }
}

#[test]
fn the_engines_imports_point_one_way() {
    let floor = |name: &Name| {
        FLOORS
            .iter()
            .position(|own| name.first().is_some_and(|top| top == own))
    };
    let mut imports = Crate::read("engine").imports();
    imports.retain(|(_, to)| !to.starts_with(&["api".into(), "problem".into()]));
    imports.retain(|(from, to)| floor(from).is_some() && floor(to).is_some());
    assert!(imports.iter().any(|(from, to)| floor(from) < floor(to)));
    imports.retain(|(from, to)| floor(from) > floor(to));
    assert_eq!(imports, BTreeSet::new());
}
