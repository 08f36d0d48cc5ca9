//! The path in the store that a file will have.

use crate::Problem;
use crate::api::{Name, Request, Target};
use crate::form::PartHead;
use crate::store::{Original, Rule, StorePath, safe_path};

pub(super) struct ChosenPath {
    pub(super) path: StorePath,
    /// What happens if another file is there.
    pub(super) rule: Rule,
}

/// The path for a file that the handler wants in the store under `name`.
pub(super) fn choose_path(
    request: &Request,
    target: &Target,
    name: Name,
    head: &PartHead,
) -> Result<ChosenPath, Problem> {
    let (path, rule) = match (name, target) {
        (Name::Exact(path, rule), _) => (path, rule),
        (Name::Default, Target::Exact(path, rule)) => (path.clone(), *rule),
        (Name::Suggested(name), Target::Exact(..)) => suggested(None, &name)?,
        (Name::Suggested(name), Target::Folder(folder)) => suggested(folder.as_ref(), &name)?,
        (Name::Default, Target::Folder(folder)) => {
            let original = Original {
                field: head.name(),
                name: head.filename().unwrap_or_default(),
                path: head.client_path(),
            };
            (
                expand(request, folder.as_ref(), &original)?,
                Rule::Rename {
                    fixed: folder.as_ref().map_or(0, |folder| folder.as_str().len()),
                },
            )
        }
    };
    Ok(ChosenPath { path, rule })
}

fn expand(
    request: &Request,
    folder: Option<&StorePath>,
    original: &Original<'_>,
) -> Result<StorePath, Problem> {
    let shared = &request.context.shared;
    let template = &shared.settings.name_template;
    let tree = request.tree.as_ref().filter(|_| original.path.is_some());
    // A spool cannot see that a path is taken, so none may be of the client's choice.
    let is_spool = shared.store.as_ref().is_some_and(|store| store.is_spool);
    let own_id = is_spool.then(|| request.id());
    Ok(
        match tree.and_then(|stamp| Some((template.for_tree(own_id)?, stamp))) {
            Some((template, stamp)) => template.expand(folder, stamp, original)?,
            None => template.expand(folder, &request.stamp, original)?,
        },
    )
}

/// A handler's folders may say whose file it is, so they never get a mark.
fn suggested(folder: Option<&StorePath>, name: &str) -> Result<(StorePath, Rule), Problem> {
    let path = safe_path(folder, name)?;
    let fixed = path.split().0.len();
    Ok((path, Rule::Rename { fixed }))
}
