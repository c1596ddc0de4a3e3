"""The report's Jinja template. It is rendered with autoescaping, and the page may load nothing and run nothing."""

TEMPLATE = """\
{% macro estimates(rows, heading, quantity) %}
<div class="scroll"><table>
<tr><th>{{ heading }}</th><th class="number">{{ quantity }}</th><th class="number">95% interval</th>
  <th class="bar"></th><th>Verdict</th></tr>
{% for row in rows %}
{% set middle, low, high = row.places %}
<tr>
  <td class="name">{% for name in row.names %}
    {% if not loop.first %} <i class="soft">minus</i> {% endif %}<bdi>{{ name }}</bdi>{% endfor %}</td>
  <td class="number"><b>{{ row.text[0] }}</b></td>
  <td class="number">{{ row.text[1] }} to {{ row.text[2] }}</td>
  <td class="bar">
  <svg class="{{ row.verdict }}" aria-hidden="true">
    {% if row.zero is not none %}<line class="zero" x1="{{ row.zero }}%" x2="{{ row.zero }}%" y2="100%"/>{% endif %}
    <line x1="{{ low }}%" x2="{{ high }}%" y1="50%" y2="50%"/><circle cx="{{ middle }}%" cy="50%" r="3.5"/>
  </svg>
  </td>
  <td><span class="tag {{ row.verdict }}">{{ row.verdict | replace("unreliable", "not reliable") }}</span></td>
</tr>
{% endfor %}
</table></div>
{% endmacro %}
{% macro sentences(items, kind) %}
{% if items %}<ul class="{{ kind }}">{% for item in items %}<li>{{ item }}</li>{% endfor %}</ul>{% endif %}
{% endmacro %}
{% macro figure(picture, title) %}
{% if picture %}
<figure><img src="{{ picture }}" alt="{{ title }}"><figcaption><b>{{ title }}.</b> {{ caller() }}</figcaption></figure>
{% endif %}
{% endmacro %}
{% macro columns(items) %}
{{ items[:40] | map(attribute="name") | join(", ") }}{% if items[40:] %} and {{ items[40:] | length }} more{% endif %}
{% endmacro %}
{% set first = policies[0] if policies else none %}
{% set title = "Comparison of policies" if compared else "Evaluation of " ~ first.name if first else
  "Response to " ~ curve.actions %}
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { max-width: 62rem; margin: 2.5rem auto; padding: 0 1.25rem; font: 15px/1.5 system-ui, sans-serif;
  color: #1f2933; background: #fff; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.7rem; line-height: 1.25; }
h2 { margin: 2.25rem 0 .5rem; font-size: 1.2rem; break-after: avoid; }
.soft, figcaption, th { color: #52606d; }
.summary { margin: 1.25rem 0; padding: .8rem 1rem; font-size: 1.05rem; background: #eef4fb; border-radius: 6px; }
.summary.doubt, .warnings { background: #fff4e0; }
.warnings { padding: .6rem 1rem .6rem 2rem; border-radius: 6px; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: .4rem 1rem .4rem 0; text-align: left; border-bottom: 1px solid #e4e7eb; }
th { font-size: .85rem; font-weight: 600; }
.facts { font-size: .9rem; }
.facts th { width: 10.5rem; font-size: inherit; vertical-align: top; }
.facts .number { width: 4rem; }
.name { min-width: 6rem; overflow-wrap: anywhere; }
.code { font-family: ui-monospace, monospace; white-space: pre-wrap; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.bar { width: 28%; padding-block: 0; }
.bar svg { display: block; width: 100%; height: 2.3rem; fill: currentColor; }
.bar line { stroke: currentColor; stroke-width: 2; }
.bar .zero { stroke: #9aa5b1; stroke-width: 1; stroke-dasharray: 3; }
.tag { font-size: .9rem; font-weight: 600; white-space: nowrap; }
.reliable { color: #2563a8; } .better { color: #16733c; } .worse { color: #b42318; }
.undecided { color: #52606d; } .unreliable { color: #a15c00; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)); gap: 1.25rem; margin: 1rem 0; }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; max-width: 24rem; }
.wide { text-align: center; } .wide img { max-width: 46rem; }
.grid { margin-top: 1rem; font-size: .9rem; } .grid td { padding-block: .2rem; }
figcaption, footer { font-size: .85rem; }
footer { margin-top: 2rem; }
@media (max-width: 40rem) { .bar { display: none; } th, td { padding-right: .7rem; } .facts th { width: auto; } }
</style>
</head>
<body>
<h1>{{ title }}</h1>
<p class="soft">Estimated from {{ "{:,}".format(episodes) }} logged episodes
{{- " of {:,} groups".format(data.groups) if data.groups else "" }}{{ " in " ~ source if source else "" }}.
The outcome is <b><bdi>{{ reward }}</bdi></b>. A policy's value is {{ estimand }}; higher is better.</p>

{% if first %}
<p class="summary{{ '' if first.result.reliable else ' doubt' }}">
<b>{{ first.name }}</b> has {{ "the highest estimated value," if policies[1:] else "an estimated value of" }}
<b>{{ values[0].text[0] }}</b> (95% interval {{ values[0].text[1] }} to {{ values[0].text[2] }}).
{% if not first.result.reliable %}
<b>This estimate is not reliable:</b> the truth may lie well outside the interval. The warnings below say why.
{% elif not compared %}
It passed the checks of overlap, coverage and fit.
{% elif differences[0].verdict in ("better", "worse") %}
It is {{ differences[0].verdict }} than the policy that made the logs.
{% else %}
These logs cannot tell whether it is better or worse than the policy that made them.
{% endif %}
{% if rivals %}Its lead over {{ rivals | join(", ") }} is not established.{% endif %}
</p>
{% endif %}

{% if policies | selectattr("result.policy") | list %}
<h2>What was {{ "compared" if compared else "valued" }}</h2>
<table class="facts">
{% for policy in policies %}
<tr><th class="name"><bdi>{{ policy.name }}</bdi></th><td class="name code">{{ policy.result.policy }}</td></tr>
{% endfor %}
</table>
{% endif %}

{% if compared %}
<h2>Values</h2>
{{ estimates(values, "Policy", "Value") }}
<h2>Differences</h2>
<p class="soft">Each difference is paired by episode, so it can be clear even where the intervals above overlap.
It is undecided if its interval holds zero.</p>
{{ estimates(differences, "Pair", "Difference") }}
{% endif %}

{% for name, cost in costs.items() %}
<h2>Cost: <bdi>{{ name }}</bdi></h2>
<p class="soft">It is summed as the outcome is, and lower is better.</p>
{{ estimates(cost.levels, "Policy", "Cost") }}
{% if cost.changes %}{{ estimates(cost.changes, "Pair", "Difference") }}{% endif %}
{% endfor %}

{% if curve %}
<h2>The value of each {{ "shift to" if curve.shifted else "constant" }} {{ curve.actions }}</h2>
{{ sentences(curve.warnings, "warnings") }}
<figure class="wide"><img src="{{ curve.picture }}" alt="Curve">
<figcaption><b><bdi>{{ curve.abscissa }}</bdi></b></figcaption></figure>
<div class="scroll"><table class="grid">
<tr>{% for name in curve.axes %}<th class="number"><bdi>{{ name }}</bdi></th>{% endfor %}
  <th class="number">Value</th><th class="number">95% for the point</th><th class="number">95% for the whole curve</th>
  <th></th></tr>
{% for point, row in curve.points %}
{% set error = curve.error %}
<tr>{% for x in point %}<td class="number">{{ "%.6g" % x }}</td>{% endfor %}
  <td class="number"><b>{{ row.value | rounded(error) }}</b></td>
  <td class="number">{{ row.interval[0] | rounded(error) }} to {{ row.interval[1] | rounded(error) }}</td>
  <td class="number">{{ row.band[0] | rounded(error) }} to {{ row.band[1] | rounded(error) }}</td>
  <td>{% if not row.reliable %}<span class="tag unreliable">not reliable</span>{% endif %}</td></tr>
{% endfor %}
</table></div>
{% endif %}

{% for split in subgroups %}
<h2>By <bdi>{{ split.column }}</bdi></h2>
<p class="soft">Each interval is for its own subgroup. Among many subgroups, about one in twenty will miss.</p>
{{ sentences(split.warnings, "warnings") }}
{{ estimates(split.rows, "Subgroup", "Difference" if split.compared else "Value") }}
{% endfor %}

{% if confounding %}
<h2>Hidden confounding</h2>
{{ sentences(confounding.warnings, "warnings") }}
<p>{{ confounding.summary }}</p>
<div class="scroll"><table class="grid">
<tr><th>A hidden confounder</th><th class="number">Share of the outcome</th><th class="number">Share of the action</th>
  <th class="number">Bounds</th><th class="number">With {{ "{:.0%}".format(confounding.level) }} confidence</th></tr>
{% set error = confounding.interval[1] - confounding.interval[0] %}
{% for row in confounding.scenarios[:6] %}
<tr><td class="name"><bdi>{{ row.confounder }}</bdi></td>
  <td class="number">{{ "{:.1%}".format(row.cf_y) }}</td><td class="number">{{ "{:.1%}".format(row.cf_d) }}</td>
  <td class="number">{{ row.lower | rounded(error) }} to {{ row.upper | rounded(error) }}</td>
  <td class="number">{{ row.low | rounded(error) }} to {{ row.high | rounded(error) }}</td></tr>
{% endfor %}
</table></div>
{% endif %}

{% for policy in policies %}
{% set result = policy.result %}
<h2>{{ "Checks: " ~ policy.name if compared else "Checks" }}</h2>
{{ sentences(result.warnings, "warnings") }}
<p class="soft">{% if not result.warnings %}No warnings. {% endif %}Estimator {{ result.estimator }}, bandwidth
{% for h in result.bandwidth %}{{ "%.3g" % h }}{{ "." if loop.last else ", " }}{% endfor %}
 The interval combines a sampling error of {{ "%.2g" % result.stderr }} with a measured error of
{{ "%.2g" % result.systematic }} for the fitted models and the smoothing.</p>
<div class="plots">
{% call figure(policy.sensitivity, "Sensitivity to bandwidth") %}
The dark point was used. Bars show sampling noise alone; a trend that outgrows them is smoothing bias.
{% endcall %}
{% call figure(policy.overlap, "Overlap") %}
Distances are in standard deviations of the logs' exploration. The estimate needs logged actions near zero.
{% endcall %}
{% call figure(policy.weights, "Weights") %}
If a few transitions have far more weight than the rest, the estimate rests on those few.
{% endcall %}
</div>
<table class="facts">
{% for name, number, meaning in policy.diagnostics %}
<tr><th>{{ name }}</th><td class="number">{{ number }}</td><td class="soft">{{ meaning }}</td></tr>
{% endfor %}
</table>
{% endfor %}

<h2>Data and settings</h2>
{{ sentences(data.warnings, "warnings") }}
<table class="facts">
<tr><th>Transitions</th><td>{{ "{:,} in {:,} episodes; {:,} rows dropped".format(
  data.transitions, data.episodes, data.dropped_rows) }}</td></tr>
{% if data.groups %}
<tr><th>Groups</th><td>{{ "{:,}".format(data.groups) }}, which the intervals go by</td></tr>
{% endif %}
<tr><th>Outcome</th><td class="name">{{ reward }}</td></tr>
<tr><th>Observations</th><td class="name">{{ columns(data.observations) }}</td></tr>
<tr><th>Actions</th><td class="name">{{ columns(data.actions) }}</td></tr>
<tr><th>Propensities</th><td>{{ "logged" if data.log_probs else "not logged" }}</td></tr>
<tr><th>Options</th><td class="name">{% for name, value in options.items() %}
{{ name }}={{ value }}{{ "" if loop.last else ", " }}{% else %}the defaults{% endfor %}</td></tr>
</table>
{{ sentences(data.notes, "soft") }}
<footer class="soft">The estimates assume that the observations hold everything that guided the logged actions, which
no check can confirm.<br>
Made by torch_dpe {{ version }} from data with fingerprint {{ data.fingerprint[:12] }}.</footer>
</body>
</html>
"""
