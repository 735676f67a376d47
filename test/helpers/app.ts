import http from 'node:http'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import tenancy from '../../plugins/tenancy.js'

/**
 * An app on the central domain app.test, with the tenants `a` (id A, domain a.example) and `b` (id B) unless told
 * otherwise.
 */
export async function buildApp (t, options = {}, { seed = true, server = {} } = {}) {
  const app = Fastify({ forceCloseConnections: true, ...server })
  t.teardown(() => app.close())
  await app.register(tenancy, { centralDomains: ['app.test'], ...options })
  if (seed) {
    await app.tenancy.tenants.create({ id: 'A', slug: 'a', domains: ['a.example'] })
    await app.tenancy.tenants.create({ id: 'B', slug: 'b' })
  }
  return app
}

export const whoami = async (request) => request.tenant?.id ?? 'nobody'

/** The body of a success, or the status and short code of a failure. */
export async function ask (app, host, url = '/', headers = {}, method = 'GET') {
  return summary(await app.inject({ method, url, headers: { host, ...headers } }))
}

export function summary ({ statusCode, body }) {
  if (statusCode < 300) return body
  return `${statusCode} ${/FST_TENANCY_(\w+)/.exec(body)?.[1] ?? ''}`.trim()
}

/** Matches an error with that code. Given a string, `t.rejects` and `t.throws` would only look for a substring. */
export const code = (name) => ({ code: new RegExp(`^FST_TENANCY_${name}$`) })

export async function listen (app) {
  await app.listen({ port: 0, host: '127.0.0.1' })
  return app.server.address().port
}

export function overHttp (port, host, path = '/', { headers = {}, body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    http
      .request(
        { host: '127.0.0.1', port, path, agent: false, headers: { host, ...headers }, ...options },
        async (response) => {
          const chunks = await response.toArray()
          resolve({
            statusCode: response.statusCode,
            headers: response.headers,
            body: Buffer.concat(chunks).toString()
          })
        }
      )
      .on('error', reject)
      .end(body)
  })
}

/** Writes the pieces with a pause between them, and returns all that comes back until the server closes. */
export async function overSocket (port, ...pieces) {
  const socket = net.connect(port, '127.0.0.1')
  const received = socket.toArray()
  for (const piece of pieces) {
    socket.write(piece)
    await sleep(15)
  }
  return Buffer.concat(await received).toString()
}

export function gate () {
  let open
  const opened = new Promise((resolve) => { open = resolve })
  return { open, opened }
}

export async function until (condition, ms = 5000) {
  for (const deadline = Date.now() + ms; !await condition(); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`Still false after ${ms} ms: ${condition}`)
  }
}
