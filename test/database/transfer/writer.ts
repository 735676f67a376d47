// Seeded writes of every kind that is hard to replay, sent both to a tenant that moves and to one that stays.
import fc from 'fast-check'

const person = fc.integer({ min: 1, max: 12 })
const team = fc.integer({ min: 1, max: 4 })
const text = fc.constantFrom('a', 'b', 'c', 'd', 'e', 'f')

const statement = fc.oneof(
  team.map((id) => `insert into teams (id, name) overriding system value values (${id}, 'team')`),
  ...Array(3).fill(fc.tuple(person, team, text).map(([id, to, name]) =>
    `insert into people (id, team, email, seen) values (${id}, ${to}, '${name}${id}', '2001-02-03 04:05+06')`)),
  fc.tuple(team, person).map(([id, lead]) => `update teams set lead = nullif(${lead}, 1) where id = ${id}`),
  fc.tuple(person, person).map(([id, boss]) => `update people set boss = ${boss} where id = ${id}`),
  fc.tuple(person, team).map(([id, to]) => `update people set team = ${to}, ratio = 0.1 * id where id = ${id}`),
  fc.tuple(person, text).map(([id, name]) => `update people set email = '${name}' where id = ${id}`),
  fc.tuple(person, person).map(([id, to]) => `update people set id = ${to} where id = ${id}`),
  fc.tuple(person, text).map(([id, name]) =>
    `insert into badges select tenant_id, email, '${name}' from people where id = ${id}`),
  person.map((id) => `update teams set lead = null where lead = ${id}; delete from people where id = ${id}`),
  team.map((id) => `update teams set lead = null; delete from teams where id = ${id}`),
  fc.constant('update seats set visits = visits + 1'),
  // Two rows exchange a unique value that nothing refers to.
  fc.constant('update seats set place = -place; update seats set place = 3 + place'),
  fc.tuple(person, fc.constantFrom(2019, 2021)).map(([id, year]) =>
    `insert into readings (id, day, value) values (${id}, '${year}-01-02', E'x\\n"y"')`),
  person.map((id) => `update readings set day = date '2040-01-01' - (day - date '2000-01-01') where id = ${id}`),
  person.map((id) => `delete from readings where id = ${id}`),
  fc.constant("delete from audit where ctid = (select min(ctid) from audit where line = 'INSERT')"),
  fc.constant("update audit set line = 'seen' where line = 'UPDATE'")
)

/** Integrity violations are part of the mix, and both tenants must get the same ones. */
const attempt = (pg, sql) => pg.query(sql).then(() => 'done', (error) => {
  if (!/^23/.test(error.code)) throw error
  return error.code
})

/** `stop` resolves to the number of statements that succeeded, or rejects if the two tenants have differed. */
export function startWriter (moving, staying, seed: number) {
  const statements = fc.sample(statement, { seed, numRuns: 2000 })
  const state = { isStopped: false, done: 0 }
  const running = (async () => {
    for (let at = 0; !state.isStopped; at++) {
      const sql = statements[at % statements.length]
      const [one, other] = await Promise.all([attempt(moving, sql), attempt(staying, sql)])
      if (one !== other) throw new Error(`${sql} gave ${one}, and ${other} for the tenant that stays`)
      if (one === 'done') state.done++
    }
  })()
  running.catch(() => {})
  return {
    async stop () {
      state.isStopped = true
      await running
      return state.done
    }
  }
}
