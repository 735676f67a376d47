import ejs from 'ejs'
import { Eta } from 'eta'
import handlebars from 'handlebars'
import { Liquid } from 'liquidjs'
import nunjucks from 'nunjucks'
import pug from 'pug'

const scripted = (it, raw) => ({
  show: (name) => `<%= ${it}${name} %>`,
  body: `<%${raw} ${it}body %>`,
  include: (name) => `<%${raw} include('${name}') %>`,
  includeNamed: `<%${raw} include(${it}name) %>`,
  url: `<%= ${it}url('/x') %>`,
  routeUrl: `<%= ${it}routeUrl('project', { id: 1 }) %>`,
  asset: `<%= ${it}asset('logo.png') %>`
})

/** The same few constructs in each engine's syntax. `wrap` and `frame` are the two halves of its own layouts. */
export const dialects = {
  ejs: {
    ...scripted('', '-'),
    ext: 'ejs',
    engine: () => ejs,
    options: { cache: true },
    wrap: (layout, text) => `<%- include('${layout}', { body: '${text}' }) %>`,
    frame: '<%- body %>'
  },
  eta: {
    ...scripted('it.', '~'),
    ext: 'eta',
    engine: () => new Eta({ cache: true, debug: true }),
    wrap: (layout, text) => `<% layout('${layout}') %>${text}`,
    frame: '<%~ it.body %>'
  },
  handlebars: {
    ext: 'hbs',
    engine: () => handlebars,
    hasNoRelativeNames: true,
    show: (name) => `{{${name}}}`,
    body: '{{{body}}}',
    include: (name) => `{{> "${name}"}}`,
    url: '{{{url "/x"}}}',
    routeUrl: '{{{routeUrl "project" id=1}}}',
    asset: '{{{asset "logo.png"}}}',
    wrap: (layout, text) => `{{#> "${layout}"}}${text}{{/"${layout}"}}`,
    frame: '{{> @partial-block}}'
  },
  nunjucks: {
    ext: 'njk',
    engine: () => nunjucks,
    show: (name) => `{{ ${name} }}`,
    body: '{{ body | safe }}',
    include: (name) => `{% include "${name}" %}`,
    includeNamed: '{% include name %}',
    url: '{{ url("/x") }}',
    routeUrl: '{{ routeUrl("project", id=1) }}',
    asset: '{{ asset("logo.png") }}',
    wrap: (layout, text) => `{% extends "${layout}" %}{% block main %}${text}{% endblock %}`,
    frame: '{% block main %}{% endblock %}'
  },
  pug: {
    ext: 'pug',
    engine: () => pug,
    options: { cache: true },
    text: (text) => `| ${text}`,
    separator: '\n',
    show: (name) => `= ${name}`,
    body: '!= body',
    include: (name) => `include ${name}`,
    url: '= url("/x")',
    routeUrl: '= routeUrl("project", { id: 1 })',
    asset: '= asset("logo.png")',
    wrap: (layout, text) => `extends ${layout}\nblock main\n  | ${text}`,
    frame: 'block main'
  },
  liquid: {
    ext: 'liquid',
    engine: () => new Liquid({ cache: true }),
    show: (name) => `{{ ${name} }}`,
    body: '{{ body }}',
    include: (name) => `{% render "${name}" %}`,
    includeNamed: '{% include name %}',
    url: '{{ "/x" | url }}',
    routeUrl: '{{ "project" | routeUrl: id: 1 }}',
    asset: '{{ "logo.png" | asset }}',
    wrap: (layout, text) => `{% layout "${layout}" %}{% block main %}${text}{% endblock %}`,
    frame: '{% block main %}{% endblock %}'
  }
}
