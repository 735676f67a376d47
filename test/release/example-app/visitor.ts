import { overHttp } from '../../helpers/app.js'

export const DEMO_PASSWORD = 'demo-password'
export const heading = ({ statusCode, body }) => `${statusCode} ${/<h1>(.*)<\/h1>/.exec(body)?.[1]}`
export const problem = ({ statusCode, body }) =>
  `${statusCode} ` +
  `${/<p class="error"(?: id="(\w+)-note")?[^>]*>(.*)<\/p>/.exec(body)?.slice(1).filter(Boolean).join(': ')}`
export const all = ({ body }, pattern) => [...body.matchAll(pattern)].map(([, found]) => found)

const urlOf = (address) => new URL(/^https?:/.test(address) ? address : `http://${address}`)

/** A client with a cookie jar per host. Whatever the address, it connects only to the app's port on loopback. */
export function visitor ({ port }, central = 'localhost') {
  const jars = new Map()
  const jar = (host) => jars.get(host) ?? jars.set(host, new Map()).get(host)
  const setCookies = []

  async function send (address, { headers, ...options } = {}) {
    const { hostname, pathname, search } = urlOf(address)
    const cookie = [...jar(hostname)].map((pair) => pair.join('=')).join('; ')
    const response = await overHttp(port, `${hostname}:${port}`, pathname + search, {
      ...options,
      headers: { accept: 'text/html', cookie, ...headers }
    })
    for (const line of response.headers['set-cookie'] ?? []) {
      setCookies.push(line)
      jar(hostname).set(.../^([^=]+)=([^;]*)/.exec(line).slice(1))
    }
    return {
      ...response,
      url: `${hostname}${pathname}`,
      next: response.headers.location && new URL(response.headers.location, urlOf(address)).href
    }
  }

  async function follow (response) {
    for (let hops = 0; response.next && hops < 10; hops++) response = await send(response.next)
    return response
  }

  async function post (address, body) {
    const encoded = new Response(body)
    return send(address, {
      method: 'POST',
      headers: Object.fromEntries(encoded.headers),
      body: Buffer.from(await encoded.arrayBuffer())
    })
  }

  const get = async (address) => follow(await send(address))

  async function token (address) {
    const { hostname } = urlOf(address)
    return /name="_csrf" value="([^"]+)"/.exec(
      (await get(hostname === central ? `${central}/login` : hostname)).body
    )?.[1]
  }

  const submit = async (address, fields = {}) =>
    post(address, new URLSearchParams({ _csrf: fields._csrf ?? (await token(address)), ...fields }))

  return {
    jar,
    setCookies,
    send,
    follow,
    get,
    post,
    token,
    submit,
    logIn: async (name, password = DEMO_PASSWORD) =>
      follow(await submit(`${central}/login`, { email: `${name}@example.com`, password })),
    async upload (address, field, content, { type = 'image/png', name = 'any name.png', csrf } = {}) {
      const form = new FormData()
      form.set('_csrf', csrf ?? await token(address))
      form.set(field, new Blob([content], { type }), name)
      return post(address, form)
    },
    projects: async (home) => all(await get(home), /class="project" href="[^"]+">(.*?)<\/a>/g),
    customers: async (home) => all(await get(`${home}/customers`), /class="customer">(.*?)</g),
    async tasks (address) {
      const { body } = await get(address)
      return [...body.matchAll(/\/tasks\/([\w-]+)">[^]*?aria-pressed="(\w+)">(.*)<\/button>/g)].map(
        ([, id, done, title]) => ({ id, title, done: done === 'true' })
      )
    },
    async logoUrl (address) { return /<img src="([^"]+)"/.exec((await get(address)).body)?.[1] },
    async logo (address) { return (await get(await this.logoUrl(address))).body }
  }
}

export async function loggedIn (app, name) {
  const user = visitor(app)
  await user.logIn(name)
  return user
}
