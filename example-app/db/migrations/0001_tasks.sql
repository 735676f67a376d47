CREATE TABLE "tasks" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"project_id" uuid NOT NULL,
	"title" text NOT NULL,
	"done" boolean DEFAULT false NOT NULL,
	"created_at" timestamp with time zone DEFAULT now() NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenancy.tenant_id', true), '') NOT NULL,
	CONSTRAINT "tasks_id_key_1fd30d88" UNIQUE("tenant_id","id")
);
--> statement-breakpoint
ALTER TABLE "tasks" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
ALTER TABLE "tasks" ADD CONSTRAINT "tasks_project_id_fk_3e384813" FOREIGN KEY ("tenant_id","project_id") REFERENCES "public"."projects"("tenant_id","id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "tasks_tenant_id_project_id_index" ON "tasks" USING btree ("tenant_id","project_id");--> statement-breakpoint
CREATE POLICY "tenancy_base" ON "tasks" AS PERMISSIVE FOR ALL TO public USING (true) WITH CHECK (true);--> statement-breakpoint
CREATE POLICY "tenancy_isolation" ON "tasks" AS RESTRICTIVE FOR ALL TO public USING ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), '')) WITH CHECK ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));