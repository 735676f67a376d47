create type mood as enum ('glad', 'sad');
create table "Notes" (id integer generated always as identity primary key, body text, mood mood, tags text[], blob bytea);
create table comments (note_id integer references "Notes", body text);
