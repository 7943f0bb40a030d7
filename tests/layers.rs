//! Checks the rules that docs/architecture.md gives for which module may use which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree, Visibility};

/// A path such as `plan::rules::builder`, in its segments.
type Segments = Vec<String>;

/// What one source file says about other files. Its test modules are left out.
#[derive(Default)]
struct SourceFile {
    /// Each name that a `use` brings in, with the path as it is written.
    names: BTreeMap<String, Segments>,
    /// Every path that the file itself needs, as it is written. A re-export is not among them.
    needs: Vec<Segments>,
    /// The files of its submodules, by their names.
    children: Vec<String>,
}

impl SourceFile {
    fn add_use(&mut self, tree: &UseTree, mut path: Segments, is_reexport: bool) {
        let name = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(&step.tree, path, is_reexport);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(tree, path.clone(), is_reexport);
                }
                return;
            }
            UseTree::Name(name) if name.ident == "self" => path.last().cloned(),
            UseTree::Name(name) => {
                path.push(name.ident.to_string());
                Some(name.ident.to_string())
            }
            UseTree::Rename(rename) => {
                path.push(rename.ident.to_string());
                Some(rename.rename.to_string())
            }
            UseTree::Glob(_) => None,
        };
        self.names.extend(name.map(|name| (name, path.clone())));
        if !is_reexport {
            self.needs.push(path);
        }
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item_use(&mut self, item: &ItemUse) {
        let is_reexport = !matches!(item.vis, Visibility::Inherited);
        self.add_use(&item.tree, Vec::new(), is_reexport);
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        let is_elsewhere = item
            .attrs
            .iter()
            .any(|attribute| attribute.path().is_ident("path"));
        if item.content.is_none() && item.ident != "tests" && !is_elsewhere {
            self.children.push(item.ident.to_string());
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            let segments = path
                .segments
                .iter()
                .map(|segment| segment.ident.to_string());
            self.needs.push(segments.collect());
        }
        visit::visit_path(self, path);
    }
}

/// The library's files, by their module paths.
struct Crate(BTreeMap<Segments, SourceFile>);

impl Crate {
    fn read() -> Crate {
        let mut files = BTreeMap::new();
        let mut pending = vec![Segments::new()];
        while let Some(module) = pending.pop() {
            let base = Path::new("src").join(module.join("/"));
            let paths = [
                base.with_extension("rs"),
                base.join("mod.rs"),
                base.join("lib.rs"),
            ];
            let text = paths
                .iter()
                .find_map(|path| std::fs::read_to_string(path).ok());
            let mut file = SourceFile::default();
            file.visit_file(&syn::parse_file(&text.unwrap()).unwrap());
            for child in &file.children {
                pending.push([&module[..], std::slice::from_ref(child)].concat());
            }
            files.insert(module, file);
        }
        Crate(files)
    }

    /// The module that defines what a path names, when the path is written in module `from`.
    /// For anything outside the crate, the answer is `from` itself.
    fn resolve(&self, from: &Segments, path: &[String]) -> Segments {
        let mut module = from.clone();
        for (index, segment) in path.iter().enumerate() {
            let file = &self.0[&module];

            // A crate such as `smallvec` has an item of its own name, which must not lead back to
            // itself.
            let imported = file
                .names
                .get(segment)
                .filter(|target| target[0] != *segment);
            if segment == "crate" {
                module.clear();
            } else if segment == "super" {
                module.pop();
            } else if file.children.contains(segment) {
                module.push(segment.clone());
            } else if let Some(target) = imported {
                return self.resolve(&module, &[target, &path[index + 1..]].concat());
            } else if segment != "self" {
                break;
            }
        }
        module
    }

    /// Each pair of a file and another file that it needs.
    fn imports(&self) -> BTreeSet<(Segments, Segments)> {
        let mut imports = BTreeSet::new();
        for (module, file) in &self.0 {
            for path in &file.needs {
                let target = self.resolve(module, path);
                if target != *module {
                    imports.insert((module.clone(), target));
                }
            }
        }
        imports
    }
}

/// The modules in the first table of docs/architecture.md, from the top.
fn layers() -> Vec<String> {
    let page = std::fs::read_to_string("docs/architecture.md").unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with('|'));
    let rows = table.take_while(|line| line.starts_with('|'));
    rows.filter_map(|row| Some(row.strip_prefix("| `")?.split_once('`')?.0.to_owned()))
        .collect()
}

fn layer_of(layers: &[String], module: &str) -> usize {
    let position = layers.iter().position(|layer| layer == module);
    position.unwrap_or_else(|| panic!("docs/architecture.md does not list {module}"))
}

#[test]
fn no_two_files_import_each_other() {
    let imports = Crate::read().imports();
    assert!(
        imports.len() > 1000,
        "only {} imports were found",
        imports.len()
    );
    let mut mutual = Vec::new();
    for (a, b) in &imports {
        if a < b && imports.contains(&(b.clone(), a.clone())) {
            mutual.push(format!("{} and {}", a.join("::"), b.join("::")));
        }
    }
    assert!(mutual.is_empty(), "{mutual:#?}");
}

#[test]
fn a_module_imports_only_from_earlier_layers() {
    let layers = layers();
    let mut wrong = Vec::new();
    for (from, to) in Crate::read().imports() {
        if let (Some(importer), Some(imported)) = (from.first(), to.first())
            && layer_of(&layers, imported) > layer_of(&layers, importer)
        {
            wrong.push(format!("{} imports {}", from.join("::"), to.join("::")));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn no_layer_before_control_uses_tokio() {
    let layers = layers();
    let mut users = BTreeSet::new();
    for (module, file) in Crate::read().0 {
        if file.needs.iter().any(|path| path[0] == "tokio") {
            users.insert(layer_of(&layers, &module[0]));
        }
    }
    assert_eq!(layers[*users.first().unwrap()], "control");
}
