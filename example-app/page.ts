import type { FastifyReply } from 'fastify'
import { html, type Html } from './html.js'

const STYLE = html`<style>
  :root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
  body { max-width: 44rem; margin: 2rem auto; padding: 0 1rem }
  nav { display: flex; gap: 1.25rem; padding-bottom: .75rem; border-bottom: 1px solid #8885 }
  h2 { margin: 2rem 0 .5rem; font-size: 1.15rem }
  label { display: block; margin-top: .75rem; font-weight: 600 }
  input, select, button { font: inherit; padding: .35rem .6rem }
  input[type=file] { padding-left: 0 }
  button { display: block; margin-top: 1rem; border: 0; border-radius: .3rem; background: #2457d6; color: #fff; cursor: pointer }
  td button { margin: 0 }
  table { width: 100%; border-collapse: collapse }
  th, td { padding: .4rem .75rem .4rem 0; border-bottom: 1px solid #8885; text-align: left; overflow-wrap: anywhere }
  img { max-width: 12rem; max-height: 6rem }
  .error { margin: .25rem 0; color: #d93636 }
</style>`

export function sendPage (reply: FastifyReply, title: string, body: Html): FastifyReply {
  const { tenant, tenancy, server } = reply.request
  return reply.type('text/html; charset=utf-8').send(html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
${STYLE}
<nav>
  <a href="${server.tenancy.central.url()}">All workspaces</a>
  ${tenant !== null && html`
    <a href="${tenancy.url()}">${tenant.data.name}</a>
    <a href="${tenancy.url('/projects')}">Projects</a>
    <a href="${tenancy.url('/reports')}">Reports</a>`}
</nav>
<main>
  <h1>${title}</h1>
  ${body}
</main>
</html>`.text)
}

export function errorNote (message: string | undefined): Html {
  return message === undefined ? html`` : html`<p class="error" role="alert">${message}</p>`
}
