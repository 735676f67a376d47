import tenantContext from '../../../plugins/context.js'

/** Teams, their projects and the projects' tasks, by key. */
export function world () {
  const data = {
    team: { red: { id: 1 }, blue: { id: 2 }, secret: { id: 3 } },
    project: { apollo: { id: 10, team: 1 }, gemini: { id: 11, team: 1 }, vostok: { id: 20, team: 2 } },
    task: { land: { id: 100, project: 10 } },
    locale: { en: { id: 'en' }, de: { id: 'de' } }
  }
  const calls = []
  const define = (name, isFound = () => true, more = {}) => ({
    key: (request) => request.params[name] ?? request.query[name],
    async resolve (key, scope) {
      calls.push(`${name} ${key}`)
      await new Promise(setImmediate)
      const found = Object.hasOwn(data[name], key) ? data[name][key] : undefined
      return found && isFound(found, scope.context) ? found : undefined
    },
    id: (value) => value.id,
    ...more
  })
  const contexts = {
    team: define('team', undefined, { check: async (team, { request }) => team.id !== 3 || request?.user === 'boss' }),
    project: define('project', (project, { team }) => team === null || team.id === project.team),
    task: define('task', (task, { project }) => task.project === project?.id),
    locale: define('locale', undefined, { dependsOn: [] })
  }
  return { data, calls, contexts, register: async (app) => { await app.register(tenantContext, { contexts }) } }
}

/** Such as `team 1, project 10`. */
export const shown = ({ context }) =>
  Object.entries(context)
    .flatMap(([name, value]) => (value === null ? [] : `${name} ${value.id}`))
    .join(', ') || 'none'
