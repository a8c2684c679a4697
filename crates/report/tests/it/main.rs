//! Reports of runs that are written here fact by fact, so that every time and sentence is known.

mod bounds;
mod draft;
mod folders;
mod pauses;
